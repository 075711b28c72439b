import { execFile } from 'node:child_process';
import {
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startReceiver } from '../end-to-end/otel-scene.js';
import { freePort, startProgram, until } from '../support/processes.js';

const SLOW_MS = 300_000;
const INSTALLED_BYTES_MAX = 6_000_000;
const BLOCK_BYTES = 4096;
const QUICK = ['--prefer-offline', '--no-audit', '--no-fund'];
const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
const example = /```js\n(.*?)```/s.exec(readFileSync('README.md', 'utf8'))![1]!;
const root = mkdtempSync(join(tmpdir(), 'stillpoint-package-'));
const tarball = join(root, `stillpoint-${manifest.version}.tgz`);
const bin = (name: string) => resolve('node_modules/.bin', name);
// Under `npm run`, these would point a nested npm back at the checkout.
const inherited = Object.entries(process.env).filter(
  ([name]) => !/^npm_(package|config_local_prefix)/.test(name),
);
const env = {
  ...Object.fromEntries(inherited),
  // An install from git also installs the test dependencies. Given any file as its engine, Prisma
  // does not try to download one.
  PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
};

function run(cwd: string, command: string, ...args: string[]) {
  return new Promise<string>((done, fail) => {
    execFile(command, args, { cwd, env, timeout: SLOW_MS }, (error, stdout) =>
      error ? fail(new Error(`${error.message}\n${stdout}`)) : done(stdout),
    );
  });
}

beforeAll(async () => {
  // `npm pack` runs `prepare`, which must not rewrite the build that other tests are using.
  const copy = join(root, 'copy');
  for (const name of ['dist', 'docs', 'README.md', 'LICENSE']) {
    cpSync(name, join(copy, name), { recursive: true });
  }
  writeFileSync(join(copy, 'package.json'), JSON.stringify({ ...manifest, scripts: {} }));
  await run(copy, 'npm', 'pack', '--pack-destination', root);
}, SLOW_MS);
afterAll(() => rmSync(root, { recursive: true, force: true }), SLOW_MS);

test('publint and attw are clean', { timeout: SLOW_MS }, async () => {
  expect(await run(root, bin('publint'), 'run', tarball, '--strict')).toContain('All good');
  expect(await run(root, bin('attw'), tarball)).toContain('No problems found');
});

describe('installed into an empty project', () => {
  const app = join(root, 'empty');
  const modules = join(app, 'node_modules');

  beforeAll(async () => {
    mkdirSync(app);
    writeFileSync(join(app, 'package.json'), '{ "private": true }');
    await run(app, 'npm', 'install', ...QUICK, tarball);
  }, SLOW_MS);

  test('it takes at most 6 MB', () => {
    // Whole blocks, as `du` counts on ext4, but the same on every file system.
    const sizes = readdirSync(modules, { recursive: true, encoding: 'utf8' })
      .map((path) => lstatSync(join(modules, path)))
      .map((stats) =>
        stats.isFile() ? Math.ceil(stats.size / BLOCK_BYTES) * BLOCK_BYTES : BLOCK_BYTES,
      );
    expect(sizes.reduce((sum, size) => sum + size)).toBeLessThanOrEqual(INSTALLED_BYTES_MAX);
  });

  test('it has the licences of what is bundled', () => {
    const text = readFileSync(join(modules, 'stillpoint/dist/THIRD-PARTY-LICENSES.txt'), 'utf8');
    for (const part of ['@opentelemetry/sdk-trace', 'Apache License', 'preact', 'valibot'])
      expect(text).toContain(part);
  });

  test('it says which NATS client to install', async () => {
    const serve = ['serve', '--port', '0', '--nats', `nats://127.0.0.1:${await freePort()}`];
    await expect(run(app, join(modules, '.bin/stillpoint'), ...serve)).rejects.toThrow(
      'npm install @nats-io/',
    );
  });

  test.each(['none', '1.3.0', '1.9.1'])(
    "serve exports over OTLP when the project's own API is %s",
    { timeout: SLOW_MS },
    async (version) => {
      if (version !== 'none')
        await run(app, 'npm', 'install', ...QUICK, `@opentelemetry/api@${version}`);
      expect(existsSync(join(modules, '@opentelemetry'))).toBe(version !== 'none');
      const receiver = await startReceiver();
      const port = String(await freePort());
      const serve = startProgram(join(modules, 'stillpoint', manifest.bin.stillpoint), {
        cwd: app,
        args: ['serve', '--port', port],
        env: { ...receiver.env, OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json' },
      });
      await until(() =>
        fetch(`http://127.0.0.1:${port}/v1/snapshot`).then(
          ({ ok }) => ok,
          () => false,
        ),
      );
      serve.child.kill('SIGTERM');
      await serve.exited;
      expect(receiver.named('snapshot'), serve.stderr).toHaveLength(1);
    },
  );
});

describe.each([
  ['tarball', tarball],
  ['git', `git+${pathToFileURL(resolve('.'))}#HEAD`],
])('installed from %s', (name, source) => {
  const app = join(root, name);

  beforeAll(async () => {
    mkdirSync(app);
    writeFileSync(join(app, 'package.json'), '{ "private": true }');
    const { packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'));
    const others = ['express', 'async-mutex', '@types/node'].map(
      (library) => `${library}@${packages[`node_modules/${library}`].version}`,
    );
    await run(app, 'npm', 'install', ...QUICK, source, ...others);
  }, SLOW_MS);

  test.each([
    ['app.mjs', example],
    ['app.cjs', example.replace(/^import (.*) from (.*);/gm, 'const $1 = require($2);')],
  ])("the README's example reports its deadlock as %s", async (file, code) => {
    writeFileSync(join(app, file), code);
    const port = await freePort();
    const program = startProgram(file, { cwd: app, env: { PORT: String(port) } });
    await until(async () => {
      const signal = AbortSignal.timeout(200);
      await fetch(`http://127.0.0.1:${port}/`, { signal }).catch(() => {});
      return program.stderr.includes('waits for');
    });
    expect(program.stderr).toContain('Deadlock (confirmed) in shop');
  });

  test('npx stillpoint runs a program under the hook', async () => {
    const npx = (...args: string[]) => run(app, 'npx', '--no', '--', 'stillpoint', ...args);
    expect(await npx('--version')).toBe(`${manifest.version}\n`);
    cpSync('test/end-to-end/fixtures/cli/program.cjs', join(app, 'program.cjs'));
    await expect(npx('run', '--', 'node', 'program.cjs', 'exits')).rejects.toThrow(
      'Deadlock (confirmed)',
    );
  });

  test('types resolve from ESM and CommonJS', { timeout: SLOW_MS }, async () => {
    const code = `
      import { createAgent, type Incident } from 'stillpoint';
      import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
      import { connect } from 'stillpoint/coordinator';
      import { Mutex } from 'async-mutex';
      export const mutex: Mutex = instrumentAsyncMutex(createAgent(), new Mutex());
      export const check = async (url: string): Promise<Incident[]> => (await connect(url)).check();
      // @ts-expect-error: proves that the types are not any
      createAgent({ service: 1 });`;
    // The package leaves out private declaration files, so every entry point must be complete without.
    const everything = [...readFileSync('api/report.md', 'utf8').matchAll(/^## `(.*)`$/gm)]
      .map(([, specifier], index) => `export * as entry${index} from '${specifier}';`)
      .join('\n');
    const files = ['types.mts', 'types.cts'];
    for (const file of files) writeFileSync(join(app, file), `${code}\n${everything}`);
    const flags = '--noEmit --strict --module node20 --lib es2023 --types node'.split(' ');
    expect(await run(app, bin('tsc'), ...flags, ...files)).toBe('');
  });
});

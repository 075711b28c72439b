import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { freePort, startProgram, until } from '../support/processes.js';

const SLOW_MS = 300_000;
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
    const quick = ['--prefer-offline', '--no-audit', '--no-fund'];
    await run(app, 'npm', 'install', ...quick, source, ...others);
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
    const files = ['types.mts', 'types.cts'];
    for (const file of files) writeFileSync(join(app, file), code);
    const flags = '--noEmit --strict --module node20 --lib es2023 --types node'.split(' ');
    expect(await run(app, bin('tsc'), ...flags, ...files)).toBe('');
  });
});

// Runs the lines of the docs' shell blocks, in a small project, against the test's own servers.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { connect } from 'nats';
import { createAgent } from 'stillpoint';
import { createCoordinator } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { startReceiver } from './otel-scene.js';
import { certificate, tempFolder } from './proxy-scene.js';

const bin = resolve(JSON.parse(readFileSync('package.json', 'utf8')).bin.stillpoint);
/** This suite, and the tests of the demo and the package, run these. Benchmarks are not tests. */
const ELSEWHERE = /^npm (install|test|pack|run (build|demo|bench))\b/;

const pages = readdirSync('docs', { recursive: true, encoding: 'utf8' })
  .filter((file) => file.endsWith('.md'))
  .map((file) => `docs/${file}`);
const blocks = ['README.md', ...pages].flatMap((page) =>
  [...readFileSync(page, 'utf8').matchAll(/^```sh\n(.*?)^```/gms)].map(([, code], index) => ({
    id: `${page} ${index + 1}`,
    lines: code!
      .replaceAll('\\\n', '')
      .split('\n')
      .map((line) => line.replace(/(^| )#.*/, '').trim())
      .filter((line) => line && !ELSEWHERE.test(line)),
  })),
);

function makeProject() {
  const cwd = tempFolder();
  const { cert, key } = certificate();
  const files = {
    'package.json': '{ "scripts": { "test": "node app.js" } }',
    'app.js': 'console.log("ran");',
    'cert.pem': cert!,
    'key.pem': key!,
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(resolve('.'), join(cwd, 'node_modules/stillpoint'));
  return cwd;
}

async function startSystem() {
  const coordinator = await createCoordinator({ port: 0 });
  const agents = ['api', 'worker'].map((service) =>
    createAgent({ service, coordinator: coordinator.url }),
  );
  onTestFinished(async () => {
    await Promise.all(agents.map((agent) => agent.close()));
    await coordinator.close();
  });
  await Promise.all(agents.map((agent) => agent.ready));
  await coordinator.drained();
  return coordinator.url;
}

function fleetName() {
  const name = uniqueName('docs');
  onTestFinished(async () => {
    const connection = await connect({ servers: SERVERS.nats });
    const { streams } = await connection.jetstreamManager();
    for await (const stream of streams.names())
      if (stream.includes(name)) await streams.delete(stream);
    await connection.close();
  });
  return name;
}

function shell(script: string, cwd: string, coordinator: string) {
  const child = spawn('bash', ['-eo', 'pipefail', '-c', script], {
    cwd,
    env: { ...process.env, STILLPOINT_COORDINATOR: coordinator },
  });
  const run = { child, output: '', exited: once(child, 'close').then(([code]) => code) };
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (chunk) => (run.output += chunk));
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await run.exited;
  });
  return run;
}

for (const { id, lines } of blocks.filter((block) => block.lines.length > 0)) {
  const text = lines.join('\n');
  const usesNats = text.includes('nats:');
  (await needs(...(usesNats ? ['nats' as const] : [])))(`shell block ${id}`, () => {
    test('succeeds', { timeout: 60_000 }, async () => {
      const cwd = makeProject();
      const asks = /stillpoint (?!serve|run)/.test(text);
      const coordinator = asks ? await startSystem() : '';
      const swaps = Object.entries({
        'npx stillpoint': `node ${bin}`,
        '0.0.0.0': '127.0.0.1',
        '--duration 5s': '--duration 200ms',
        'npm run compare': `npm --prefix ${resolve('.')} run compare -- 1`,
        'nats://127.0.0.1:4222/shop': usesNats ? `${SERVERS.nats}/${fleetName()}` : '',
        'http://127.0.0.1:4318': text.includes(':4318')
          ? (await startReceiver()).env.OTEL_EXPORTER_OTLP_ENDPOINT!
          : '',
      });
      const exported: string[] = [];
      const servers = [];
      for (const line of lines) {
        const command = swaps.reduce((result, [from, to]) => result.replaceAll(from, to), line);
        if (line.startsWith('export ')) exported.push(command);
        else if (line.includes('stillpoint serve')) {
          const onAnyPort = `exec env ${command.replace(/ --port \d+/, '')} --port 0`;
          const server = shell([...exported, onAnyPort].join('\n'), cwd, '');
          await until(() => /listening on|"started"/.test(server.output) || server.child.exitCode);
          servers.push(server);
        } else {
          const run = shell([...exported, command].join('\n'), cwd, coordinator);
          expect(await run.exited, `${line}\n${run.output}`).toBe(0);
        }
      }
      for (const server of servers) {
        server.child.kill('SIGTERM');
        expect(await server.exited, server.output).toBe(0);
      }
    });
  });
}

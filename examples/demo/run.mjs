// Starts a coordinator and three services, sends them healthy traffic, then a burst that deadlocks.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { constants } from 'node:os';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const POOL_SIZE = 4;
const BURST = 40;
const TIME_LIMIT_MS = 60_000;

const root = fileURLToPath(new URL('../..', import.meta.url));
const children = [];
// Aborted with the error, or the name of the signal, that ends the demo early.
const stop = new AbortController();
const stopped = once(stop.signal, 'abort').then(() => Promise.reject(stop.signal.reason));

/** Starts a process. Resolves, once it listens, with its URL and the rest of its output. */
async function start(name, args, env = {}) {
  stop.signal.throwIfAborted();
  const child = spawn(process.execPath, args, { cwd: root, env: { ...process.env, ...env } });
  children.push({ child, closed: new Promise((resolve) => child.on('close', resolve)) });
  // Every service prints the report too. The coordinator's copy is enough, unless one crashes.
  let stderr = '';
  child.stderr.on('data', (chunk) => (stderr = (stderr + chunk).slice(-4000)));
  child.on('error', (error) => stop.abort(error));
  child.on('close', () => stop.abort(new Error(`${name} exited early.\n${stderr}`)));

  const lines = createInterface({ input: child.stdout });
  const url = await new Promise((resolve) => {
    lines.on('line', (line) => {
      const match = /is listening on (\S+)/.exec(line);
      if (match) resolve(match[1]);
    });
  });
  console.log(`  ${name.padEnd(12)} ${url}  (pid ${child.pid})`);
  return { url, output: child.stdout };
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

async function startSystem() {
  const coordinator = await start('coordinator', ['dist/src/cli/main.js', 'serve', '--port', '0']);
  const shared = { STILLPOINT_COORDINATOR: coordinator.url, HOST: '127.0.0.1', PORT: 0 };
  const service = (name, env) => start(name, [`examples/demo/${name}.mjs`], { ...shared, ...env });
  // Orders and billing call each other, so one of them needs its port before it starts.
  const port = await freePort();
  const ORDERS_URL = `http://127.0.0.1:${port}`;
  const [gateway, billing] = await Promise.all([
    service('gateway', { ORDERS_URL }),
    service('billing', { ORDERS_URL }),
  ]);
  await service('orders', { PORT: port, BILLING_URL: billing.url, POOL_SIZE });
  return { coordinator, gateway };
}

/** The next report that the coordinator prints. It is complete when the output pauses. */
function nextReport(output) {
  return new Promise((resolve) => {
    let text = '';
    let pause;
    output.on('data', (chunk) => {
      text += chunk;
      clearTimeout(pause);
      if (text.includes('Deadlock')) pause = setTimeout(() => resolve(text.trim()), 100);
    });
  });
}

async function demo() {
  console.log('Starting a coordinator and three services:');
  const { coordinator, gateway } = await startSystem();
  const buy = (count) =>
    Promise.all(
      Array.from({ length: count }, async (_, id) => {
        const answer = await fetch(`${gateway.url}/buy/${id}`, { method: 'POST' });
        const body = await answer.text();
        if (!answer.ok) throw new Error(`A purchase failed with ${answer.status}: ${body}`);
      }),
    );

  const report = nextReport(coordinator.output);
  console.log(`\nBuying ${POOL_SIZE - 1} at a time, with a pool of ${POOL_SIZE}...`);
  for (let round = 0; round < 3; round++) await buy(POOL_SIZE - 1);
  const incidents = await (await fetch(`${coordinator.url}/v1/incidents`)).text();
  if (incidents.includes('"verdict"'))
    throw new Error(`Healthy traffic was reported: ${incidents}`);
  console.log('Every purchase succeeded, and Stillpoint reported nothing.');

  console.log(`\nBuying ${BURST} at once...\n`);
  const survived = buy(BURST).then(() => Promise.reject(new Error('The burst did not deadlock.')));
  console.log(await Promise.race([report, survived]));
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop.abort(signal));
// Also covers a crash of this script, such as a write to a closed pipe.
const killChildren = () => {
  for (const { child } of children) child.kill('SIGKILL');
};
process.on('exit', killChildren);
setTimeout(() => stop.abort(new Error('It ran out of time.')), TIME_LIMIT_MS).unref();

try {
  await Promise.race([demo(), stopped]);
} catch (reason) {
  if (reason instanceof Error) console.error(`The demo failed: ${reason.message}`);
  process.exitCode = reason instanceof Error ? 1 : 128 + constants.signals[reason];
} finally {
  stop.abort();
  killChildren();
  await Promise.all(children.map(({ closed }) => closed));
  console.log('\nStopped every process.');
}

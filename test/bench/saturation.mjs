// A long line at a healthy, busy pool: throughput, memory, and how long the event loop is held.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { createCoordinator } from 'stillpoint/coordinator';
import { startBackend } from './backend.mjs';
import { checkMeter } from './fixtures/stretches.cjs';
import { median, startFixture } from './support.mjs';

const WAITERS = 10_000;
const ROUNDS = 5;
const ROUND_MS = 1000;
/** Long enough for three Express servers to keep up on two cores. */
const BACKEND_MS = 100;
/** Long enough for a line of tasks to have been served once. */
const WARM_UP_MS = 4500;

const describe = ({ longest, withoutGc }) =>
  `${longest.toFixed(1).padStart(5)} ms (${withoutGc.toFixed(1)} without garbage collection)`;

async function measureHealthy(names, variants, fill) {
  const tell = (message) => Promise.all(variants.map((variant) => variant.ask(message)));
  const empty = await tell('heap');
  await Promise.all(variants.map(fill));
  await sleep(WARM_UP_MS);
  const readings = [];
  for (let round = 0; round <= ROUNDS; round++) {
    if (round > 0) await sleep(ROUND_MS);
    const cpu = await tell('cpu');
    readings.push((await tell('counts')).map((counts, index) => ({ ...counts, cpu: cpu[index] })));
  }
  const slopes = (index, y, x) =>
    readings.slice(1).map((reading, round) => {
      const [to, from] = [reading[index], readings[round][index]];
      return (to[y] - from[y]) / (to[x] - from[x]);
    });
  // Before the stretches are timed, since their hooks add to every promise.
  const bytes = (await tell('heap')).map((full, index) => (full - empty[index]) / WAITERS);
  await sleep(ROUND_MS);
  await tell('watch');
  await sleep(2 * ROUND_MS);
  const stretches = await tell('stretches');
  const bare = slopes(0, 'done', 'at');
  for (const [index, name] of names.entries()) {
    const rates = slopes(index, 'done', 'at');
    const columns = [
      `${(median(rates) * 1000).toFixed(0)}/s`,
      `${median(rates.map((rate, round) => rate / bare[round])).toFixed(2)} of bare`,
      `${median(slopes(index, 'cpu', 'done'))
        .toFixed(0)
        .padStart(3)} µs a task`,
      `+${(bytes[index] - bytes[0]).toFixed(0).padEnd(4)} B a waiter`,
      `longest stretch ${describe(stretches[index])}`,
    ];
    console.log(`  ${name.padEnd(11)}${columns.join('  ')}`);
  }
  const { evaluations, deadlocks } = readings.at(-1).at(-1);
  if (deadlocks > 0) throw new Error('A healthy pool was reported as deadlocked');
  console.log(`  ${evaluations} relevant events. Longest stretch during:`);
}

async function measureWaves(watched, coordinator) {
  const during = async (name, action) => {
    await watched.ask('watch');
    const began = performance.now();
    await action();
    const took = `${(performance.now() - began).toFixed(0)} ms in all`;
    console.log(`    ${name.padEnd(28)}${describe(await watched.ask('stretches'))}, of ${took}`);
  };
  await during('check()', () => coordinator.check());
  await during('drained()', () =>
    coordinator.drained({ signal: AbortSignal.timeout(300) }).catch((error) => {
      if (!/Abort|Timeout/.test(error.name)) throw error;
    }),
  );
  await during('a dump', async () => {
    const response = await fetch(`${coordinator.url}/v1/dump`);
    if (!response.ok) throw new Error(`The dump failed with ${response.status}`);
    await response.arrayBuffer();
  });
  await during('a snapshot', async () => {
    // The calls of this benchmark go to no agent.
    const { instances, missing } = await coordinator.snapshot({ outside: ['lookup', '/item'] });
    if (instances.length !== 1 || missing.length > 0)
      throw new Error(`The snapshot is not whole: ${JSON.stringify(missing)}`);
  });
  await during('a deadlock, found and open', async () => {
    const found = once(coordinator, 'deadlock', { signal: AbortSignal.timeout(10_000) });
    await Promise.all([found, watched.ask('deadlock')]);
    // The agent looks over its open incidents every two seconds.
    await sleep(2200);
  });
}

await checkMeter();
// Answers come one by one, or the application's own batches would be the longest stretches.
const backend = await startBackend((answer) =>
  setTimeout(answer, BACKEND_MS * (0.5 + Math.random())),
);
const crowds = [];

async function fillByHttp({ ready: port }) {
  crowds.push(await startFixture('clients.mjs', [port, WAITERS]));
}

const inProcess = (shape) => ({
  names: ['bare', 'floor', 'least', 'stillpoint'],
  fixture: 'saturation.cjs',
  args: [shape, WAITERS],
  fill: (variant) => variant.ask('fill'),
});
const SHAPES = {
  tasks: { title: 'tasks, whose holders sleep', ...inProcess('tasks') },
  handlers: { title: 'handlers, whose holders call', ...inProcess('handlers') },
  http: {
    title: 'Express requests, whose holders call by axios',
    names: ['bare', 'floor', 'stillpoint'],
    fixture: 'saturated-server.cjs',
    args: [backend.url],
    fill: fillByHttp,
  },
};

for (const [shape, { title, names, fixture, args, fill }] of Object.entries(SHAPES)) {
  if (process.env.SHAPE && process.env.SHAPE !== shape) continue;
  const coordinator = await createCoordinator({ port: 0 });
  const flags = ['--expose-gc', ...process.execArgv];
  const variants = await Promise.all(
    names.map((name) => startFixture(fixture, [name, coordinator.url, ...args], flags)),
  );
  console.log(`${WAITERS} waiting ${title}`);
  await measureHealthy(names, variants, fill);
  const watched = variants.pop();
  await Promise.all(variants.map((variant) => variant.stop()));
  await measureWaves(watched, coordinator);
  await watched.stop();
  await coordinator.close();
}
await Promise.all(crowds.map((crowd) => crowd.stop()));
backend.close();

import { fork } from 'node:child_process';
import { once } from 'node:events';

const GROWTH_WARM_UP = 3;
const GROWTH_ROUNDS = 15;

export function quantile(values, share) {
  return values.toSorted((a, b) => a - b)[
    Math.min(values.length - 1, Math.floor(values.length * share))
  ];
}

export const median = (values) => quantile(values, 0.5);

/** Starts a fixture, which ends with this process. `ask` sends it a message and awaits the next one. */
export async function startFixture(name, args = [], execArgv = []) {
  const child = fork(new URL(`fixtures/${name}`, import.meta.url), args.map(String), { execArgv });
  const exited = once(child, 'exit');
  const next = async () => {
    const failed = exited.then(([code]) =>
      Promise.reject(new Error(`${name} exited with ${code}`)),
    );
    return (await Promise.race([once(child, 'message'), failed]))[0];
  };
  const ready = await next();
  return {
    ready,
    pid: child.pid,
    ask(message) {
      child.send(message);
      return next();
    },
    async stop() {
      child.disconnect();
      await exited;
    },
  };
}

/**
 * Runs rounds in which every variant does the same work at the same time, and gives each variant's CPU
 * time for one unit of it, round by round. The first rounds only warm up.
 */
export async function compareCpu(variants, { warmUp, rounds, units }, work) {
  const costs = variants.map(() => []);
  const read = () => Promise.all(variants.map((variant) => variant.ask('cpu')));
  for (let round = -warmUp; round < rounds; round++) {
    const before = await read();
    await work();
    const after = await read();
    if (round >= 0)
      for (const [index, list] of costs.entries())
        list.push((after[index] - before[index]) / units);
  }
  return costs;
}

/** This process's CPU time so far, in milliseconds. */
export function cpuMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** What this process keeps after a full collection. It needs `--expose-gc`. */
export function retainedBytes() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

/**
 * Starts a fixture for each size, and has them take turns at a round, so that the machine's drift
 * cancels out of each round's ratio. A fixture answers 'round' with CPU milliseconds, and 'figures'
 * with whatever else it has measured.
 */
export async function measureGrowth(fixture, sizes, args = [], execArgv = []) {
  const flags = ['--expose-gc', ...execArgv];
  const fixtures = [];
  for (const size of sizes) fixtures.push(await startFixture(fixture, [size, ...args], flags));
  const costs = sizes.map(() => []);
  for (let round = -GROWTH_WARM_UP; round < GROWTH_ROUNDS; round++) {
    for (const [index, { ask }] of fixtures.entries()) {
      const cost = await ask('round');
      if (round >= 0) costs[index].push(cost);
    }
  }
  const rows = [];
  for (const [index, { ask, stop }] of fixtures.entries()) {
    const ratios = costs[index - 1]?.map((before, round) => costs[index][round] / before);
    const figures = { 'CPU ms': median(costs[index]), ...(await ask('figures')) };
    rows.push({ size: sizes[index], figures, growth: { 'CPU ms': ratios && median(ratios) } });
    await stop();
  }
  return rows;
}

/** The fixture's side of `measureGrowth`. */
export function serveGrowth(commands) {
  process.on('disconnect', () => process.exit());
  process.on('message', async (command) => process.send(await commands[command]()));
  process.send(true);
}

/** Prints a row for each size, with every figure's growth since the row before. */
export function printGrowth(title, unit, rows) {
  console.log(title);
  for (const [index, { size, figures, growth }] of rows.entries()) {
    const cells = Object.entries(figures).map(([name, value]) => {
      const ratio = growth?.[name] ?? value / rows[index - 1]?.figures[name];
      return `${name} ${value.toFixed(2)}${ratio ? ` (x${ratio.toFixed(1)})` : ''}`;
    });
    console.log(`  ${size.toLocaleString('en').padStart(9)} ${unit}: ${cells.join(', ')}`);
  }
}

import { fork } from 'node:child_process';
import { once } from 'node:events';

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

/** Prints a row for each size, with every figure's growth since the row before. */
export function printGrowth(title, unit, rows) {
  console.log(title);
  for (const [index, { size, figures }] of rows.entries()) {
    const cells = Object.entries(figures).map(([name, value]) => {
      const before = rows[index - 1]?.figures[name];
      return `${name} ${value.toFixed(2)}${before ? ` (x${(value / before).toFixed(1)})` : ''}`;
    });
    console.log(`  ${size.toLocaleString('en').padStart(9)} ${unit}: ${cells.join(', ')}`);
  }
}

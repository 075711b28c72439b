import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { type Program, startProgram, until } from '../support/processes.js';

function startDemo() {
  const demo = startProgram('examples/demo/run.mjs');
  // Runs before the SIGKILL of `startProgram`, which would leave the demo's own children behind.
  onTestFinished(async () => {
    demo.child.kill('SIGTERM');
    await demo.exited;
  });
  return demo;
}

const pidsOf = (demo: Program) =>
  [...demo.stdout.matchAll(/\(pid (\d+)\)/g)].map(([, pid]) => Number(pid));

function expectCleanedUp(demo: Program) {
  expect(pidsOf(demo).length).toBeGreaterThan(0);
  for (const pid of pidsOf(demo)) expect(() => process.kill(pid, 0)).toThrow('ESRCH');
}

function siteOf(file: string, code: string) {
  const lines = readFileSync(`examples/demo/${file}`, 'utf8').split('\n');
  return `examples/demo/${file}:${lines.findIndex((line) => line.includes(code)) + 1}`;
}

test('the demo serves healthy traffic, reports the deadlock and cleans up', async () => {
  const demo = startDemo();
  expect(await demo.exited, demo.stderr).toBe(0);
  const [healthy, burst] = demo.stdout.split('at once');
  expect(healthy).toContain('Every purchase succeeded');
  expect(burst).toMatch(/Deadlock \(confirmed\) across (orders and billing|billing and orders)/);
  expect(burst).toContain('"db"');
  expect(burst).toContain(siteOf('orders.mjs', 'await billing.post'));
  expect(burst).toContain(siteOf('billing.mjs', 'await orders.get'));
  expect(burst).toContain(siteOf('orders.mjs', 'return await db.runExclusive'));
  expect(burst).not.toContain('node_modules');
  expect(pidsOf(demo)).toHaveLength(4);
  expectCleanedUp(demo);
}, 70_000);

test('Ctrl-C stops every process', async () => {
  const demo = startDemo();
  await until(() => pidsOf(demo).length >= 2);
  demo.child.kill('SIGINT');
  expect(await demo.exited).toBe(130);
  expectCleanedUp(demo);
});

test('a process that dies fails the demo, and the others are stopped', async () => {
  const demo = startDemo();
  await until(() => pidsOf(demo).length >= 2);
  process.kill(pidsOf(demo)[0]!, 'SIGKILL');
  expect(await demo.exited).toBe(1);
  expect(demo.stderr).toContain('coordinator exited early');
  expectCleanedUp(demo);
});

import { Mutex } from 'async-mutex';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { expect, test } from 'vitest';
import { startWatchedAgent } from '../adapters/resource-support.js';
import { startProgram, until } from '../support/processes.js';
import { lineOf, startCoordinator } from '../support/stillpoint.js';

test('status and dump show who holds what and who waits where', async () => {
  const { agent, coordinator } = await startWatchedAgent();
  const cart = instrumentAsyncMutex(agent, new Mutex(), { name: 'cart' });
  agent.task('holder', () => cart.runExclusive(() => new Promise(() => {})));
  agent.task('waiter', async () => await cart.runExclusive(() => {})); // queues
  const get = async (path: string) =>
    ((await (await fetch(coordinator.url + path)).json()) as any)[0];

  expect(await get('/v1/status')).toMatchObject({
    service: 'test',
    overview: {
      resources: [{ name: 'cart', capacity: 1, held: 1, waiters: 1 }],
      tasks: [],
      taskCount: 3,
    },
  });
  const site = { line: lineOf(import.meta.filename, 'queues') };
  expect((await get('/v1/dump')).overview.tasks).toMatchObject([
    { name: 'holder', waits: [{ label: 'its own work inside mutex "cart"' }] },
    { name: 'waiter', waits: [{ label: 'mutex "cart"', site }] },
    { name: 'holder', kind: 'scope', holds: ['mutex "cart"'], waits: [] },
  ]);
});

test('a coordinator hears of the deadlock of a program that ends before it could join', async () => {
  const { coordinator, heard } = await startCoordinator();
  const env = { STILLPOINT_COORDINATOR: coordinator.url };
  const program = startProgram('test/end-to-end/fixtures/short-program.mjs', { env });
  expect(await program.exited).toBe(0);
  await until(() => heard.deadlock[0]);
  expect(heard.deadlock).toMatchObject([{ verdict: 'confirmed', services: ['short'] }]);
  expect(program.stderr.match(/Deadlock/g)).toHaveLength(1);
});

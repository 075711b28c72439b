import { createPool, type Pool } from 'generic-pool';
import { instrumentGenericPool } from 'stillpoint/generic-pool';
import { expect, test } from 'vitest';
import { sleep } from '../support/processes.js';
import { gate } from '../support/stillpoint.js';
import { describeConformance } from './conformance.js';
import { expectResource, startWatchedAgent } from './resource-support.js';

const factory = { create: async () => ({}), destroy: async () => {} };

describeConformance<Pool<object>>('generic-pool', {
  create: (max) => createPool(factory, { max }),
  instrument: instrumentGenericPool,
  // The library needs a promise from its callback.
  scope: (pool, fn: (item?: object) => unknown) => pool.use(async (item) => await fn(item)),
  async acquire(pool) {
    const item = await pool.acquire();
    return () => pool.release(item);
  },
  methods: ['acquire', 'use', 'release', 'destroy'],
});

async function setUp(options = {}, create = factory.create) {
  const watched = await startWatchedAgent();
  const pool = instrumentGenericPool(watched.agent, createPool({ ...factory, create }, options));
  return { ...watched, pool };
}

test('destroy() ends a hold, and a foreign item ends none', async () => {
  const { agent, pool } = await setUp();
  const item = await pool.acquire();
  await expect(pool.release({})).rejects.toThrow('not currently part');
  await expectResource(agent, { capacity: 1, held: 1 });
  await pool.destroy(item);
  await expectResource(agent, { held: 0 });
});

test('a factory that fails is no deadlock', async () => {
  let [made, healthy] = [0, false];
  const { agent, coordinator, heard, pool } = await setUp({ max: 2 }, async () => {
    await sleep(5);
    if (made++ > 0 && !healthy) throw new Error('refused');
    return {};
  });
  const done = agent.task('nested', () => pool.use(() => pool.use(async () => 'ran')));
  await expectResource(agent, { held: 1, waiters: 1 });
  await sleep(100);
  expect(await coordinator.check()).toEqual([]);
  healthy = true;
  expect(await done).toBe('ran');
  expect(heard.deadlock).toEqual([]);
});

test('priorities, timeouts and the Promise option work as in the library', async () => {
  class Custom<T> extends Promise<T> {}
  const { agent, pool } = await setUp({
    priorityRange: 2,
    acquireTimeoutMillis: 300,
    Promise: Custom,
  });
  const [work, order] = [gate(), [] as number[]];
  const first = pool.use(() => work.opened);
  expect(first).toBeInstanceOf(Custom);
  await expect(pool.acquire()).rejects.toThrow('timed out');
  await expectResource(agent, { held: 1, waiters: 0 });
  const rest = [1, 0].map((priority) =>
    (pool as any).use(async () => order.push(priority), priority),
  );
  work.open();
  await Promise.all([first, ...rest]);
  expect(order).toEqual([0, 1]);
});

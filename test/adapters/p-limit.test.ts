import pLimit from 'p-limit';
import pLimit3 from 'p-limit3';
import { instrumentPLimit } from 'stillpoint/p-limit';
import { describe, expect, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { gate } from '../support/stillpoint.js';
import { describeConformance } from './conformance.js';
import { expectResource, startWatchedAgent, unhandledDuring } from './resource-support.js';

async function setUp<T extends Parameters<typeof instrumentPLimit>[1]>(original: T) {
  const watched = await startWatchedAgent();
  return { ...watched, original, limit: instrumentPLimit(watched.agent, original) };
}

describe.each([
  ['p-limit 7', pLimit as typeof pLimit3],
  ['p-limit 3', pLimit3],
])('%s', (title, create) => {
  describeConformance<pLimit3.Limit>(title, {
    create,
    instrument: instrumentPLimit,
    scope: (limit, fn) => limit(fn),
    methods: ['clearQueue'],
    wraps: true,
    lacks: { acquire: 'a limiter only runs callbacks' },
  });

  test('has the properties of the original, and passes arguments on', async () => {
    const { limit, original } = await setUp(create(1));
    expect([limit.name, limit.length]).toEqual([original.name, original.length]);
    expect(Object.getOwnPropertyNames(limit).sort()).toEqual(
      Object.getOwnPropertyNames(original).sort(),
    );
    const work = gate();
    limit(() => work.opened);
    const sum = limit((a, b) => a + b, 1, 2);
    await until(() => limit.activeCount === 1 && limit.pendingCount === 1);
    work.open();
    expect(await sum).toBe(3);
    await expect(limit(3 as any)).rejects.toThrow(TypeError);
  });

  test('clearQueue() drops the line', async () => {
    const { agent, limit } = await setUp(create(1));
    const work = gate();
    const running = limit(() => work.opened);
    limit(() => {});
    await expectResource(agent, { held: 1, waiters: 1 });
    limit.clearQueue();
    await expectResource(agent, { held: 1, waiters: 0 });
    expect(limit.pendingCount).toBe(0);
    work.open();
    await running;
  });

  test('a slot taken through the original is not mistaken for a smaller limiter', async () => {
    const { agent, coordinator, heard, limit, original } = await setUp(create(2));
    const work = gate();
    original(() => work.opened);
    const nested = agent.task('nested', () => limit(() => limit(() => 'ran')));
    await expectResource(agent, { capacity: 2, held: 1, waiters: 1 });
    expect(await coordinator.check()).toEqual([]);
    work.open();
    expect(await nested).toBe('ran');
    expect(heard.deadlock).toEqual([]);
  });
});

test('version 3: calls that are pending only for a microtask teach nothing', async () => {
  const { agent, limit } = await setUp(pLimit3(3));
  await Promise.all([limit(() => limit(() => sleep(5))), limit(() => sleep(5))]);
  await expectResource(agent, { capacity: Infinity });
  await Promise.all([1, 2, 3, 4].map(() => limit(() => sleep(20))));
  await expectResource(agent, { capacity: 3 });
});

test('map() keeps order and indexes, and a map inside a map deadlocks', async () => {
  const { agent, heard, limit } = await setUp(pLimit(2));
  expect(await limit.map(new Set('abc'), (item, index) => item + index)).toEqual([
    'a0',
    'b1',
    'c2',
  ]);
  agent.task('walk', () => limit.map([1, 2], () => limit.map([3, 4], () => {})));
  expect((await until(() => heard.deadlock[0])).verdict).toBe('confirmed');
});

test('map() over an iterable that throws leaves no unhandled rejection', async () => {
  const { limit } = await setUp(pLimit(2));
  function* broken() {
    yield 1;
    throw new Error('broken iterable');
  }
  const run = () =>
    expect(limit.map(broken(), () => Promise.reject('item'))).rejects.toThrow('broken');
  expect(await unhandledDuring(run)).toEqual([]);
});

test('rejectOnClear still rejects, and spares a call that already has its slot', async () => {
  const { agent, limit } = await setUp(pLimit({ concurrency: 1, rejectOnClear: true }));
  const calls = [limit(() => 'ran'), limit(() => 'dropped')];
  limit.clearQueue();
  expect(await Promise.allSettled(calls)).toMatchObject([
    { value: 'ran' },
    { reason: { name: 'AbortError' } },
  ]);
  await expectResource(agent, { held: 0, waiters: 0 });
  expect(agent.inspect().tasks).toEqual([]);
});

test('raising concurrency ends a deadlock, and the next one is only suspected', async () => {
  const { agent, heard, limit, original } = await setUp(pLimit(5));
  const descend = (depth: number): Promise<unknown> =>
    limit(() => depth === 1 || descend(depth - 1));
  expect(() => (limit.concurrency = 0)).toThrow(TypeError);
  limit.concurrency = 1;
  const first = agent.task('first', () => descend(2));
  expect((await until(() => heard.deadlock[0])).verdict).toBe('confirmed');
  limit.concurrency = 2;
  await first;
  expect(original.concurrency).toBe(2);
  await until(() => heard.resolved[0]);
  agent.task('second', () => descend(3));
  expect((await until(() => heard.deadlock[1])).verdict).toBe('suspected');
});

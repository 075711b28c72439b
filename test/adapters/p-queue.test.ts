import PQueue from 'p-queue';
import version6 from 'p-queue6';
import { instrumentPQueue } from 'stillpoint/p-queue';
import { describe, expect, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { gate } from '../support/stillpoint.js';
import { describeConformance } from './conformance.js';
import { expectResource, startWatchedAgent } from './resource-support.js';

async function setUp(original: PQueue) {
  const watched = await startWatchedAgent();
  return { ...watched, queue: instrumentPQueue(watched.agent, original) };
}

describe.each([
  ['p-queue 9', PQueue],
  ['p-queue 6', ((version6 as any).default ?? version6) as typeof PQueue],
])('%s', (title, Queue) => {
  describeConformance<PQueue>(title, {
    create: (concurrency) => new Queue({ concurrency }),
    instrument: instrumentPQueue,
    scope: (queue, fn) => queue.add(fn),
    lacks: { acquire: 'a queue only runs callbacks' },
    methods: ['add', 'clear'],
  });

  test('addAll() inside a job deadlocks, and after a resize it is only suspected', async () => {
    const { agent, heard, queue } = await setUp(new Queue({ concurrency: 5 }));
    const descend = (depth: number): Promise<unknown> =>
      queue.addAll([() => depth === 1 || descend(depth - 1)]);
    expect(() => (queue.concurrency = 0)).toThrow(TypeError);
    queue.concurrency = 1;
    const first = agent.task('first', () => descend(2));
    expect((await until(() => heard.deadlock[0])).verdict).toBe('confirmed');
    queue.concurrency = 2;
    expect(await first).toEqual([[true]]);
    agent.task('second', () => descend(3));
    expect((await until(() => heard.deadlock[1])).verdict).toBe('suspected');
  });

  test('a timeout frees the slot while the function runs on', async () => {
    const { agent, queue } = await setUp(new Queue({ concurrency: 1, timeout: 20 }));
    await queue.add(() => gate().opened).catch(() => {});
    await expectResource(agent, { held: 0, waiters: 0 });
    expect(await queue.add(() => queue.pending)).toBe(1);
  });

  test.each([
    ['a pause', {}, (queue: PQueue) => queue.pause()],
    ['an interval cap', { intervalCap: 1, interval: 60_000 }, () => {}],
  ])('%s is no deadlock, and clear() drops the line', async (_, options, hinder) => {
    const { agent, coordinator, heard, queue } = await setUp(
      new Queue({ concurrency: 2, ...options }),
    );
    agent.task('nested', () =>
      queue.add(async () => {
        // Version 6 starts its interval only after the first job has begun.
        await sleep(1);
        hinder(queue);
        await queue.add(() => {});
      }),
    );
    await expectResource(agent, { held: 1, waiters: 1 });
    await sleep(100);
    expect(await coordinator.check()).toEqual([]);
    expect(heard.deadlock).toEqual([]);
    queue.clear();
    await expectResource(agent, { held: 1, waiters: 0 });
  });
});

test('an abort ends a waiting job and a running one', async () => {
  const { agent, queue } = await setUp(new PQueue({ concurrency: 1 }));
  const [running, waiting] = [new AbortController(), new AbortController()];
  const [first, second] = [running, waiting].map(({ signal }) =>
    queue.add(() => gate().opened, { signal }).catch((reason) => reason),
  );
  await expectResource(agent, { held: 1, waiters: 1 });
  waiting.abort('second');
  expect(await second).toBe('second');
  await expectResource(agent, { held: 1, waiters: 0 });
  running.abort('first');
  expect(await first).toBe('first');
  await expectResource(agent, { held: 0, waiters: 0 });
});

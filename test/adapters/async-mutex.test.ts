import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  E_ALREADY_LOCKED,
  E_CANCELED,
  E_TIMEOUT,
  Mutex,
  type MutexInterface,
  Semaphore,
  tryAcquire,
  withTimeout,
} from 'async-mutex';
import fc from 'fast-check';
import { createAgent } from 'stillpoint';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { expect, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { gate } from '../support/stillpoint.js';
import { describeConformance } from './conformance.js';
import { expectResource, startWatchedAgent } from './resource-support.js';

const methods = ['acquire', 'runExclusive', 'release', 'waitForUnlock'];
const mutexForms = {
  instrument: instrumentAsyncMutex,
  scope: (mutex: MutexInterface, fn: () => unknown) => mutex.runExclusive(fn),
  acquire: (mutex: MutexInterface) => mutex.acquire(),
  capacity: 1,
  methods,
};
describeConformance<MutexInterface>('Mutex', { ...mutexForms, create: () => new Mutex() });
describeConformance<MutexInterface>('withTimeout(Mutex)', {
  ...mutexForms,
  create: () => withTimeout(new Mutex(), 60_000),
});
describeConformance<Semaphore>('Semaphore', {
  create: (capacity) => new Semaphore(capacity),
  instrument: instrumentAsyncMutex,
  scope: (semaphore, fn) => semaphore.runExclusive(fn),
  acquire: async (semaphore) => (await semaphore.acquire())[1],
  methods: [...methods, 'setValue'],
});

async function setUp<T extends Parameters<typeof instrumentAsyncMutex>[1]>(target: T) {
  const watched = await startWatchedAgent();
  const lock = instrumentAsyncMutex(watched.agent, target);
  return {
    ...watched,
    lock,
    /** Holds `weight` slots while it awaits `inner`. */
    inside: (inner: () => unknown, weight?: number) =>
      watched.agent.task('outer', () => lock.runExclusive(async () => await inner(), weight)),
    verdict: async () => (await until(() => watched.heard.deadlock[0])).verdict,
  };
}

test('weights: asking for more than is left is a deadlock, and asking for the rest is not', async () => {
  const { lock, inside, verdict } = await setUp(new Semaphore(3));
  expect(await inside(() => lock.runExclusive((free) => free, 1), 2)).toBe(1);
  inside(() => lock.runExclusive(() => {}, 2), 2);
  expect(await verdict()).toBe('confirmed');
});

test('a heavy request holds up a light one, unless that has a higher priority', async () => {
  const { agent, lock, inside, verdict } = await setUp(new Semaphore(2));
  function askBehindHeavy(priority: number) {
    const queued = gate();
    const light = inside(() =>
      queued.opened.then(() => lock.runExclusive(() => 'ran', 1, priority)),
    );
    const heavy = agent.task('heavy', () => lock.runExclusive(() => 'ran', 2));
    queued.open();
    return Promise.all([light, heavy]);
  }
  expect(await askBehindHeavy(1)).toEqual(['ran', 'ran']);
  askBehindHeavy(0);
  expect(await verdict()).toBe('confirmed');
});

test('invalid weights fail as they do in the library', async () => {
  const { agent, lock } = await setUp(new Semaphore(1));
  expect(() => lock.acquire(0)).toThrow('invalid weight 0');
  expect(() => lock.release(-1)).toThrow('invalid weight -1');
  expect(() => lock.waitForUnlock(0)).toThrow('invalid weight 0');
  await expect(lock.runExclusive(() => {}, 0)).rejects.toThrow('invalid weight 0');
  await expect(lock.runExclusive(3 as any)).rejects.toThrow(TypeError);
  await expectResource(agent, { capacity: 1, held: 0, waiters: 0 });
});

test.each([
  ['Mutex', () => new Mutex()],
  ['Semaphore', () => new Semaphore(1)],
])('%s: release() by anyone ends a manual hold, and raises no doubt', async (_, create) => {
  const { agent, lock, inside, verdict } = await setUp<any>(create());
  await agent.task('taker', () => lock.acquire());
  await agent.task('giver', () => lock.release());
  await expectResource(agent, { capacity: 1, held: 0 });
  await inside(() => {});
  inside(() => lock.runExclusive(() => {}));
  expect(await verdict()).toBe('confirmed');
});

test("release() ends the current task's hold before an older one", async () => {
  const { agent, lock } = await setUp(new Semaphore(2));
  const work = gate();
  agent.task('older', () => lock.acquire().then(() => work.opened));
  await agent.task('younger', async () => {
    await lock.acquire();
    lock.release();
    const holders = agent.inspect().tasks.filter((task) => task.holds.length > 0);
    expect(holders).toMatchObject([{ name: 'older' }]);
  });
  work.open();
});

test('a releaser counts once, and a hold can be returned in parts', async () => {
  const { agent, lock } = await setUp(new Semaphore(4));
  const [, release] = await lock.acquire();
  await lock.acquire(3);
  release();
  release();
  await expectResource(agent, { capacity: 4, held: 3 });
  lock.release(1);
  lock.release(2);
  await expectResource(agent, { capacity: 4, held: 0 });
  expect(lock.getValue()).toBe(4);
});

test.each([
  ['a surplus release()', 1, (lock: Semaphore) => lock.release()],
  ['setValue()', 1, (lock: Semaphore) => lock.setValue(2)],
  ['starting as a signal', 0, (lock: Semaphore) => lock.release(2)],
])('after %s the capacity follows, and nothing is confirmed', async (_, initial, raise) => {
  const { agent, heard, lock, inside, verdict } = await setUp(new Semaphore(initial));
  raise(lock);
  const done = inside(() => lock.runExclusive(() => 'ran'), 2);
  await expectResource(agent, { capacity: 2, held: 2, waiters: 1 });
  expect(await verdict()).toBe('suspected');
  expect(heard.deadlock[0]!.inferences).toMatchObject([{ kind: 'resource' }]);
  lock.release();
  expect(await done).toBe('ran');
  await until(() => heard.resolved[0]);
});

test('waiting for a signal while the signaller is busy is no deadlock', async () => {
  const { agent, coordinator, heard, lock } = await setUp(new Semaphore(0));
  const consumer = agent.task('consumer', async () => {
    await lock.acquire();
    await lock.acquire();
  });
  for (let signal = 0; signal < 2; signal++) {
    await expectResource(agent, { capacity: signal, held: 0, waiters: 1 });
    await sleep(100);
    await coordinator.check();
    lock.release();
  }
  await consumer;
  expect(heard.deadlock).toEqual([]);
});

test('cancel() rejects the line and resolves the deadlock', async () => {
  const { agent, heard, lock, inside, verdict } = await setUp(new Mutex());
  const outcome = inside(() => lock.runExclusive(() => {})).catch((error) => error);
  await verdict();
  lock.cancel();
  expect(await outcome).toBe(E_CANCELED);
  await until(() => heard.resolved[0]);
  await expectResource(agent, { held: 0, waiters: 0 });
});

test('waitForUnlock() is a deadlock inside the lock, and a plain wait outside it', async () => {
  const { agent, coordinator, lock, inside, verdict } = await setUp(new Mutex());
  const work = gate();
  inside(() => work.opened);
  const watcher = agent.task('watcher', () => lock.waitForUnlock());
  await expectResource(agent, { held: 1, waiters: 1 });
  expect(await coordinator.check()).toEqual([]);
  work.open();
  await watcher;
  await expectResource(agent, { held: 0, waiters: 0 });
  inside(() => lock.waitForUnlock());
  expect(await verdict()).toBe('confirmed');
});

test('a mutex that was locked before it was instrumented blames nobody', async () => {
  const mutex = new Mutex();
  const release = await mutex.acquire();
  const { agent, coordinator, inside, verdict } = await setUp(mutex);
  inside(() => mutex.runExclusive(() => {}));
  await expectResource(agent, { capacity: 1, held: 0, waiters: 1 });
  expect(await coordinator.check()).toEqual([]);
  release();
  expect(await verdict()).toBe('confirmed');
});

test('a semaphore that was full before it was instrumented is never confirmed', async () => {
  const semaphore = new Semaphore(2);
  const [[, first], [, second]] = [await semaphore.acquire(), await semaphore.acquire()];
  const { inside, verdict } = await setUp(semaphore);
  first();
  const done = inside(() => semaphore.runExclusive(() => 'ran'));
  expect(await verdict()).toBe('suspected');
  second();
  expect(await done).toBe('ran');
});

test('wrappers of an instrumented lock fail as before, and leave nothing behind', async () => {
  const { agent, lock, inside } = await setUp(new Mutex());
  await inside(async () => {
    await expect(tryAcquire(lock).acquire()).rejects.toBe(E_ALREADY_LOCKED);
    await expect(withTimeout(lock, 5).runExclusive(() => {})).rejects.toBe(E_TIMEOUT);
  });
  await expectResource(agent, { capacity: 1, held: 0, waiters: 0 });
  expect(agent.inspect().tasks).toEqual([]);
});

test('a deadlock through a wrapper of an instrumented lock is suspected', async () => {
  const { agent, lock, verdict } = await setUp(new Mutex());
  const timed = withTimeout(lock, 60_000);
  const done = agent.task('outer', () => timed.runExclusive(() => timed.runExclusive(() => {})));
  expect(await verdict()).toBe('suspected');
  timed.cancel();
  await expect(done).rejects.toBe(E_CANCELED);
});

test('whatever is done to a semaphore, the record never shows fewer free slots than it has', async () => {
  const step = fc.tuple(
    fc.constantFrom('acquire', 'scope', 'finish', 'release', 'setValue', 'cancel'),
    fc.integer({ min: 1, max: 3 }),
    fc.boolean(),
  );
  const property = fc.asyncProperty(
    fc.nat(3),
    fc.array(step, { maxLength: 25, size: 'max' }),
    async (size, steps) => {
      const agent = createAgent().on('deadlock', () => {});
      const lock = instrumentAsyncMutex(agent, new Semaphore(size));
      const endings: (() => void)[] = [];
      const hold = () => new Promise<void>((end) => endings.push(end));
      const actions = {
        acquire: (n: number) =>
          lock.acquire(n).then(
            ([, end]) => endings.push(end),
            () => {},
          ),
        scope: (n: number) => lock.runExclusive(hold, n).catch(() => {}),
        finish: (n: number) => endings.splice(n % endings.length, 1)[0]?.(),
        release: (n: number) => lock.release(n),
        setValue: (n: number) => lock.setValue(n),
        cancel: () => lock.cancel(),
      };
      try {
        for (const [action, n, pause] of steps) {
          actions[action](n);
          if (!pause) continue;
          await nextTurn();
          const { capacity, held } = agent.inspect().resources[0]!;
          expect(capacity - held).toBeGreaterThanOrEqual(lock.getValue());
        }
      } finally {
        await agent.close();
      }
    },
  );
  await fc.assert(property, { seed: 20, numRuns: 300 });
});

test('a tracing proxy meets no symbol of ours, and calls through it are watched', async () => {
  const { agent } = await startWatchedAgent();
  const keys: string[] = [];
  const traced = new Proxy(instrumentAsyncMutex(agent, new Mutex()), {
    get(target, key) {
      keys.push(`get ${key as string}`);
      return Reflect.get(target, key);
    },
  });
  expect(await traced.runExclusive(() => agent.inspect().resources[0]!.held)).toBe(1);
  expect(keys).toContain('get runExclusive');
});

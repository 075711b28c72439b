import { Mutex, Semaphore } from 'async-mutex';
import { DeadlockError, formatIncident } from 'stillpoint';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { describe, expect, test } from 'vitest';
import { startWatchedAgent } from '../adapters/resource-support.js';
import { sleep, until } from '../support/processes.js';
import { gate, lineOf } from '../support/stillpoint.js';

const never = () => new Promise(() => {});
const line = (tag: string) => `standstills.test.ts:${lineOf(import.meta.filename, tag)}`;

async function setUp(options = {}) {
  const watched = await startWatchedAgent({ stallAfterMs: 150, ...options });
  const lock = (name: string) => instrumentAsyncMutex(watched.agent, new Mutex(), { name });
  return { ...watched, lock };
}

describe('stalls', () => {
  test('a holder that waits for what never comes is shown with its wait', async () => {
    const { agent, heard, lock } = await setUp();
    const [cart, { open, opened }] = [lock('cart'), gate()];
    const mail = agent.channel({ name: 'mail' });
    agent.task('checkout', () =>
      cart.runExclusive(async () => {
        await mail.call({ label: 'the mail server' }).track(opened); // hangs
      }),
    );
    agent.task('browse', async () => await cart.runExclusive(() => {})); // queues
    const report = formatIncident(await until(() => heard.stall[0]));
    expect(report).toMatch(new RegExp(`waits for the mail server +at .*${line('hangs')}`));
    expect(report).toMatch(new RegExp(`First in the queue is test browse, at .*${line('queues')}`));
    open();
    expect((await until(() => heard.resolved[0])).id).toBe(heard.stall[0]!.id);
  });

  test('of two lines, only the one that holds up the other is reported', async () => {
    const { agent, coordinator, heard, lock } = await setUp();
    const [inner, outer] = [lock('inner'), lock('outer')];
    agent.task('stuck', () => inner.runExclusive(never));
    agent.task('between', () => outer.runExclusive(() => inner.runExclusive(() => {})));
    await sleep(30);
    agent.task('last', () => outer.runExclusive(() => {}));
    await until(() => heard.stall[0]);
    await sleep(200);
    const open = await coordinator.check();
    expect(open.map((incident) => incident.resources[0]!.name)).toEqual(['inner']);
  });

  test('a deadlock covers its queues', async () => {
    const { agent, coordinator, lock } = await setUp();
    const cart = lock('cart');
    agent.task('nested', () => cart.runExclusive(() => cart.runExclusive(() => {})));
    await sleep(300);
    expect((await coordinator.check()).map((incident) => incident.kind)).toEqual(['deadlock']);
  });

  test('a queue that moves is nothing, however long it lasts', async () => {
    const { agent, heard, lock } = await setUp({ stallAfterMs: 1000 });
    const cart = lock('cart');
    const use = () => agent.task('user', () => cart.runExclusive(() => sleep(5)));
    await Promise.all(Array.from({ length: 300 }, use));
    expect(heard).toEqual({ deadlock: [], leak: [], stall: [], resolved: [] });
  });

  test('a consumer that waits for a signal is nothing', async () => {
    const { agent, coordinator } = await setUp();
    const signal = instrumentAsyncMutex(agent, new Semaphore(0));
    agent.task('consumer', () => signal.acquire());
    await sleep(300);
    expect(await coordinator.check()).toEqual([]);
  });
});

describe('leaks', () => {
  async function leaked() {
    const watched = await setUp({ stallAfterMs: 60_000 });
    const { agent } = watched;
    const pool = agent.resource({ name: 'db', kind: 'pool', capacity: 1, keepSites: true });
    const hold = await agent.task('forgetful', async () => {
      return await pool.acquire(async () => {}, { granted: (_, hold) => hold }); // takes
    });
    return { ...watched, hold, queue: () => agent.task('next', () => pool.scope(never, never)) };
  }

  test('a slot whose task has ended is reported with the line that took it', async () => {
    const { heard, hold, queue } = await leaked();
    queue();
    const report = formatIncident(await until(() => heard.leak[0]));
    expect(report).toMatch(new RegExp(`forgetful\\s+holds pool "db" +at .*${line('takes')}`));
    hold.release();
    await until(() => heard.resolved[0]);
  });

  test('it is no leak while in use, and becomes one afterwards', async () => {
    const { coordinator, heard, hold, queue } = await leaked();
    const done = hold.use();
    queue();
    await sleep(200);
    expect(await coordinator.check()).toEqual([]);
    done();
    await until(() => heard.leak[0]);
  });
});

describe('breaking', () => {
  /** Two tasks take two locks in opposite order, and a bystander queues behind them. */
  async function crossed(mode: string) {
    const watched = await setUp({ break: mode });
    const { agent, lock } = watched;
    const [a, b] = [lock('a'), lock('b')];
    const take = (name: string, first: Mutex, second: Mutex) =>
      agent.task(name, () =>
        first.runExclusive(async () => {
          await sleep(20);
          return await second.runExclusive(() => name);
        }),
      );
    const older = take('older', a, b);
    await sleep(2);
    const younger = take('younger', b, a);
    const bystander = agent.task('bystander', () => a.runExclusive(() => 'bystander'));
    return { ...watched, outcomes: Promise.allSettled([older, younger, bystander]) };
  }

  test('fails the youngest task of the core, and nobody else', async () => {
    const { heard, outcomes } = await crossed('confirmed');
    const [older, younger, bystander] = (await outcomes) as any[];
    expect([older.value, bystander.value]).toEqual(['older', 'bystander']);
    expect(younger.reason).toBeInstanceOf(DeadlockError);
    expect(younger.reason).toMatchObject({
      code: 'STILLPOINT_DEADLOCK',
      incident: heard.deadlock[0],
    });
    expect((await until(() => heard.resolved[0])).resolution).toBe('broken');
  });

  test('spares the healthy tasks that queue for what the faulty one holds', async () => {
    const { agent, lock } = await setUp({ break: 'confirmed' });
    const [pool, row] = [instrumentAsyncMutex(agent, new Semaphore(2)), lock('row')];
    const update = (name: string, then: () => unknown) =>
      agent
        .task(name, () => pool.runExclusive(() => row.runExclusive(then)))
        .then(
          () => 'ok',
          () => 'failed',
        );
    const faulty = update('faulty', () => sleep(20).then(() => pool.runExclusive(() => {})));
    const healthy = [1, 2, 3].map(() => update('healthy', () => {}));
    expect(await Promise.all([faulty, ...healthy])).toEqual(['failed', 'ok', 'ok', 'ok']);
  });

  test('never rejects a promise that nobody awaits', async () => {
    const { agent, heard, lock } = await setUp({ break: 'suspected' });
    const cart = lock('cart');
    let notified: Promise<string> | undefined;
    await agent.task('healthy', () =>
      cart.runExclusive(async () => {
        notified = cart.runExclusive(() => 'sent');
        await until(() => heard.deadlock[0]);
      }),
    );
    expect(await notified).toBe('sent');
  });

  test('is off by default', async () => {
    const { agent, coordinator, heard } = await crossed('never');
    expect((await until(() => heard.deadlock[0])).victim).toBeUndefined();
    await coordinator.check();
    expect(agent.inspect().resources.map((resource) => resource.waiters)).toEqual([2, 1]);
  });

  test.each([
    ['confirmed', false],
    ['suspected', true],
  ])("with '%s', breaking a suspected deadlock is %s", async (mode, broken) => {
    const { agent, heard, lock } = await setUp({ break: mode });
    const cart = lock('cart');
    const raced = () => Promise.race([cart.runExclusive(() => {}), never()]);
    const outcome = agent
      .task('raced', () => cart.runExclusive(raced))
      .catch((error) => error.code);
    expect((await until(() => heard.deadlock[0])).victim !== undefined).toBe(broken);
    if (broken) expect(await outcome).toBe('STILLPOINT_DEADLOCK');
  });
});

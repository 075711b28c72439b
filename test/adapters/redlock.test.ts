import { createRequire } from 'node:module';
import { Redis } from 'ioredis';
import { type AgentOptions, DeadlockError, formatIncident } from 'stillpoint';
import { instrumentRedlock } from 'stillpoint/redlock';
import { describe, expect, onTestFinished, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { gate } from '../support/stillpoint.js';
import { expectResource, startWatchedAgent } from './resource-support.js';

const require = createRequire(import.meta.url);
const [Redlock4, Redlock5] = [require('redlock'), require('redlock5').default];
const describeWithRedis = await needs('redis');
const TTL = 20_000;

/** A key prefix of its own makes each client as independent as a server. */
async function setUp(Redlock: any, servers = 1, options: AgentOptions = {}) {
  const clients = Array.from(
    { length: servers },
    () => new Redis(SERVERS.redis, { keyPrefix: `${uniqueName('redlock')}:` }),
  );
  const watched = await startWatchedAgent(options);
  const settings = { retryCount: 500, retryDelay: 20, retryJitter: 5 };
  const redlock = instrumentRedlock(watched.agent, new Redlock(clients, settings));
  onTestFinished(async () => {
    for (const client of clients) await client.del('a', 'b');
    for (const client of clients) await client.quit();
  });
  const release = (lock: any) =>
    redlock.release(lock, Redlock === Redlock5 ? { retryCount: 0 } : undefined);
  async function holding(keys: string[], fn: (lock: any) => unknown, ttl = TTL) {
    const lock = await redlock.acquire(keys, ttl);
    try {
      return await fn(lock);
    } finally {
      await release(lock).catch(() => {});
    }
  }
  return { ...watched, clients, redlock, holding };
}

describeWithRedis('redlock', () => {
  describe.each([
    ['4', Redlock4],
    ['5', Redlock5],
  ])('version %s', (_, Redlock) => {
    test('a key taken twice is suspected, and break gives the late lock back', async () => {
      const { agent, clients, holding } = await setUp(Redlock, 3, { break: 'suspected' });
      let value = '';
      const error: any = await agent
        .task('twice', () =>
          holding(['a'], (lock) => {
            value = lock.value;
            return holding(['b', 'a'], () => 'ran');
          }),
        )
        .catch((reason) => reason);
      expect(error).toBeInstanceOf(DeadlockError);
      expect(error.incident.verdict).toBe('suspected');
      expect(formatIncident(error.incident)).toMatch(/The lock "a" expires in \d+\.\d s/);
      expect(JSON.stringify(error.incident)).not.toContain(value);
      await sleep(200);
      await until(async () => (await clients[0]!.exists('a', 'b')) === 0);
      await expectResource(agent, { held: 0, waiters: 0 });
    });

    test('a holder is in the way only while it denies a majority', async () => {
      const { agent, clients, coordinator, heard, holding } = await setUp(Redlock, 3);
      let value = '';
      const asking = gate();
      const done = agent.task('twice', () =>
        holding(['a'], async (lock) => {
          value = lock.value;
          await until(() => clients[2]!.exists('a'));
          for (const client of clients.slice(1)) await client.set('a', 'stranger', 'PX', TTL);
          asking.open();
          return await holding(['a'], () => 'ran');
        }),
      );
      await asking.opened;
      await sleep(400);
      expect(await coordinator.check()).toEqual([]);
      await clients[1]!.set('a', value, 'PX', TTL);
      await until(() => heard.deadlock[0]);
      for (const client of clients) await client.del('a');
      expect(await done).toBe('ran');
      await until(() => heard.resolved[0]);
    });

    test('a hold outlasts its first expiry if extended, and ends with the last', async () => {
      const { agent, redlock } = await setUp(Redlock);
      await (await redlock.acquire(['a'], 600)).extend(1800);
      await sleep(700);
      expect(agent.inspect().resources).toMatchObject([{ held: 1 }]);
      await expectResource(agent, { held: 0 });
    });

    test('is applied once, undone by close(), and refuses other targets', async () => {
      const { agent, redlock, holding } = await setUp(Redlock);
      expect(instrumentRedlock(agent, redlock)).toBe(redlock);
      expect(() => instrumentRedlock(agent, {} as any)).toThrow('expected a Redlock');
      await holding(['a'], () => expectResource(agent, { held: 1 }));
      await agent.close();
      expect(Object.getOwnPropertyNames(redlock)).not.toContain('release');
      expect(await holding(['a'], () => 'ran')).toBe('ran');
    });
  });

  test('version 4 keeps Bluebird, callbacks, errors and the task', async () => {
    const { agent, redlock } = await setUp(Redlock4);
    const Bluebird = createRequire(require.resolve('redlock'))('bluebird');
    const probe = agent.channel({ name: 'probe' });
    function whoAmI(lock: any) {
      const call = probe.call({ label: 'me' });
      const owner = agent.inspect().tasks.find((task) => task.waits.includes('me'));
      call.end();
      return lock.unlock().then(() => owner?.name);
    }
    const byThen = () => redlock.lock('a', TTL).then(whoAmI);
    const byCallback = () =>
      new Promise((resolve) =>
        redlock.lock('a', TTL, (_: unknown, lock: any) => resolve(whoAmI(lock))),
      );
    const seen = [byThen, byCallback, byThen, byCallback].map((fn, id) => agent.task(`${id}`, fn));
    expect(await Promise.all(seen)).toEqual(['0', '1', '2', '3']);
    await Bluebird.using(redlock.disposer('a', TTL), async () => {
      const refused = redlock.lockWithOptions('a', TTL, { retryCount: 1 });
      expect(refused).toBeInstanceOf(Bluebird);
      await expect(refused).rejects.toBeInstanceOf(Redlock4.LockError);
    });
    await expectResource(agent, { held: 0, waiters: 0 });
  });

  test('using() inside itself is confirmed, and a broken routine never runs', async () => {
    const { agent, clients, redlock } = await setUp(Redlock5, 1, { break: 'confirmed' });
    let ran = false;
    const inner = () => redlock.using(['a'], TTL, {}, async () => (ran = true));
    const twice = agent.task('twice', () => redlock.using(['a'], TTL, inner));
    await expect(twice).rejects.toMatchObject({ incident: { verdict: 'confirmed' } });
    await sleep(200);
    await until(async () => (await clients[0]!.exists('a')) === 0);
    expect(ran).toBe(false);
    expect(await redlock.using(['a'], TTL, async (signal: AbortSignal) => signal.aborted)).toBe(
      false,
    );
    expect(agent.inspect().tasks).toEqual([]);
  });
});

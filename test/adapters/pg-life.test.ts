// Work on PostgreSQL that no task stands for, the life of the probe, and other promise libraries.
import { once } from 'node:events';
import { install } from '@sinonjs/fake-timers';
import Bluebird from 'bluebird';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { instrumentPg } from 'stillpoint/pg';
import { expect, onTestFinished, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { needs, uniqueName } from '../support/servers.js';
import { gate } from '../support/stillpoint.js';
import { connectionString, createTable, startKnex, startPg } from './pg-support.js';
import { startWatchedAgent } from './resource-support.js';

type Coordinator = Awaited<ReturnType<typeof startWatchedAgent>>['coordinator'];

/** Proves that drained() waits, for that reason, and resolves once `finish` has run. */
async function expectBusyUntil(coordinator: Coordinator, reason: string, finish: () => unknown) {
  let reasons = '';
  let isDrained = false;
  const drained = coordinator
    .drained({ services: ['test'], onProgress: (now) => (reasons = now.join()) })
    .then(() => (isDrained = true));
  await until(() => isDrained || reasons.includes(reason));
  expect(isDrained).toBe(false);
  await finish();
  await drained;
}

(await needs('postgres'))('PostgreSQL', () => {
  test('drained() waits for a knex stream, also one that has no connection yet', async () => {
    const { coordinator, db } = await startKnex(1);
    const stream = db.raw('select generate_series(1, 5000)').stream();
    await expectBusyUntil(coordinator, 'a knex stream', () => once(stream.resume(), 'end'));
  });

  test('and not for one that was left early, or that failed', async () => {
    const { coordinator, db } = await startKnex(2);
    for await (const _ of db.raw('select generate_series(1, 5000)').stream()) break;
    await once(db.raw('select 1/0').stream().resume(), 'error');
    await db.raw('select 1').stream((stream) => void stream.resume());
    await expect(
      coordinator.drained({ signal: AbortSignal.timeout(10_000) }),
    ).resolves.toBeUndefined();
  });

  test('drained() waits for a knex transaction that is committed by hand', async () => {
    const { coordinator, db } = await startKnex(1);
    const transaction = await db.transaction();
    await expectBusyUntil(coordinator, 'an open knex transaction', () => transaction.commit());
  });

  test('drained() waits for a cursor', async () => {
    const { coordinator, pool } = await startPg(1);
    const client = await pool.connect();
    onTestFinished(() => client.release());
    const cursor = client.query(new Cursor('select generate_series(1, 10)'));
    await cursor.read(1);
    await expectBusyUntil(coordinator, 'cursor or stream', () => cursor.close());
  });

  test.each(['COMMIT', 'a lost connection'])(
    'drained() waits for a transaction until %s, and not for a connection that only listens',
    async (ending) => {
      const { coordinator, pool } = await startPg(2);
      const [listener, client] = [await pool.connect(), await pool.connect()];
      onTestFinished(() => listener.release());
      await listener.query('LISTEN news');
      await client.query('BEGIN');
      await expectBusyUntil(coordinator, 'an open PostgreSQL transaction', async () => {
        if (ending === 'COMMIT') await client.query('COMMIT');
        client.release(ending !== 'COMMIT');
      });
    },
  );

  test.each(['Pool', 'Client'] as const)("the probe's connection ends with a %s", async (kind) => {
    const { admin } = await createTable();
    const { agent } = await startWatchedAgent();
    const database = uniqueName('probe');
    await admin.query(`CREATE DATABASE ${database}`);
    onTestFinished(async () => void (await admin.query(`DROP DATABASE ${database} WITH (FORCE)`)));
    const url = Object.assign(new URL(connectionString), { pathname: database }).href;
    const target = instrumentPg(agent, new pg[kind]({ connectionString: url }));
    // One that is never connected must not keep the probe open.
    instrumentPg(agent, new pg.Client({ connectionString: url }));
    if (target instanceof pg.Client) await target.connect();
    const probes = async () => {
      const sessions = `FROM pg_stat_activity WHERE application_name = 'stillpoint' AND datname = $1`;
      return (await admin.query(`SELECT ${sessions}`, [database])).rowCount;
    };
    do await target.query('select pg_sleep(0.1)');
    while ((await probes()) === 0);
    await target.end();
    // Left to itself, an idle probe hangs up after two seconds.
    await until(async () => (await probes()) === 0, 'the probe to hang up', 1200);
  });

  test('locks are still followed after a query that ran under fake timers', async () => {
    const { agent, db, heard, update } = await startKnex(2);
    await Promise.all([1, 2].map(() => db.raw('select pg_sleep(0.01)')));
    await sleep(300);
    const clock = install({ toFake: ['setTimeout', 'clearTimeout'] });
    try {
      await db.raw('select 1');
      expect(clock.countTimers()).toBe(0);
    } finally {
      clock.uninstall();
    }
    const stuck = db.transaction(async (trx) => {
      await trx.raw(update(1));
      await agent.task('hook', async () => await db.raw(update(1)));
    });
    stuck.catch(() => {});
    expect((await until(() => heard.deadlock[0])).resources[0]!.kind).toBe('row lock');
  });

  test("a pool with another promise library gives that library's promises, and its deadlock is found", async () => {
    const { agent, heard } = await startWatchedAgent();
    const pool = new pg.Pool({ connectionString, max: 1, Promise: Bluebird as any });
    instrumentPg(agent, pool);
    onTestFinished(() => pool.end());
    const [connecting, queried] = [pool.connect(), pool.query('select 1')];
    const client = await connecting;
    const queries = [client.query('select 1'), client.query('select 1/0')];
    for (const promise of [connecting, queried, ...queries])
      expect(promise).toBeInstanceOf(Bluebird);
    await expect(queries[1]).rejects.toMatchObject({ code: '22012' });
    client.release();
    await queried;

    const letGo = gate();
    const stuck = agent.task('twice', async () => {
      const first = await pool.connect();
      letGo.opened.then(() => first.release());
      await pool.query('select 1');
    });
    const { inferences } = await until(() => heard.deadlock[0]);
    expect(inferences.map(({ kind }) => kind)).toEqual(['manual-hold']);
    letGo.open();
    await stuck;
  });
});

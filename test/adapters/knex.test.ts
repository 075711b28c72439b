import { fileURLToPath } from 'node:url';
import knex, { type Knex } from 'knex';
import { formatIncident } from 'stillpoint';
import { instrumentKnex } from 'stillpoint/knex';
import { expect, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { needs } from '../support/servers.js';
import { gate, lineOf } from '../support/stillpoint.js';
import { describeConformance } from './conformance.js';
import { barrier, connectionString, startKnex, startPg } from './pg-support.js';
import { expectResource } from './resource-support.js';

const thisFile = fileURLToPath(import.meta.url);
const at = (tag: string) => `knex.test.ts:${lineOf(thisFile, tag)}`;
const failures = (results: PromiseSettledResult<unknown>[]) =>
  results.flatMap((result) => (result.status === 'rejected' ? [result.reason.code] : []));

(await needs('postgres'))('knex', () => {
  describeConformance<Knex>('knex', {
    create: (max) => knex({ client: 'pg', connection: connectionString, pool: { min: 0, max } }),
    destroy: (db) => db.destroy(),
    instrument: instrumentKnex,
    scope: (db, fn) => db.transaction(async () => await fn()),
    async acquire(db) {
      const connection = await db.client.acquireConnection();
      return () => db.client.releaseConnection(connection);
    },
    methods: ['acquireConnection', 'transaction'],
    owner: (db) => db.client,
  });

  test.each([4, 3])('%i transactions each ask a pool of four again', async (count) => {
    const { agent, admin, db, heard, table } = await startKnex(4, { break: 'confirmed' });
    const full = barrier(count);
    async function audit() {
      await db(table).select(); // second connection
    }
    async function transfer() {
      const work = async (trx: Knex) => {
        await trx(table).insert({ id: 9 });
        await full();
        await audit();
      };
      await db.transaction(work); // first connection
    }
    const results = await Promise.allSettled(
      Array.from({ length: count }, () => agent.task('transfer', transfer)),
    );
    expect(failures(results)).toEqual(count === 4 ? ['STILLPOINT_DEADLOCK'] : []);
    expect((await admin.query(`SELECT FROM ${table} WHERE id = 9`)).rowCount).toBe(3);
    await expectResource(agent, { held: 0, waiters: 0 });
    await until(() => db.client.pool.numUsed() + db.client.pool.numPendingAcquires() === 0);
    expect(heard.deadlock.map(({ verdict }) => verdict)).toEqual(count === 4 ? ['confirmed'] : []);
    for (const report of heard.deadlock.map((incident) => formatIncident(incident))) {
      expect(report).toContain(at('first connection'));
      expect(report).toContain(at('second connection'));
    }
  });

  test('a transaction without a callback is a manual hold', async () => {
    const { agent, db, heard } = await startKnex(1, { break: 'suspected' });
    const done = agent.task('by hand', async () => {
      const trx = await db.transaction();
      try {
        await db.raw('SELECT 1');
      } finally {
        await trx.commit();
      }
    });
    await expect(done).rejects.toMatchObject({ code: 'STILLPOINT_DEADLOCK' });
    expect((await until(() => heard.deadlock[0])).verdict).toBe('suspected');
    await expectResource(agent, { held: 0, waiters: 0 });
  });

  test('savepoints, returned builders and the Transaction object work as before', async () => {
    const { agent, db, table } = await startKnex(1);
    const transaction: any = db.transaction(async (trx) =>
      trx.transaction((inner) => inner(table).count()),
    );
    const statements: string[] = [];
    transaction.on('query', ({ sql }: any) => statements.push(sql));
    expect(await transaction).toEqual([{ count: '2' }]);
    expect(statements).toContain('COMMIT;');
    expect(agent.inspect().tasks).toEqual([]);
  });

  test('knex on an instrumented pg pool records once', async () => {
    const { agent, heard, pool } = await startPg(1, { break: 'confirmed' });
    const db = instrumentKnex(
      agent,
      knex({ client: 'pg', connectionPool: pool, log: { warn() {} } } as Knex.Config),
    );
    const done = agent.task('nested', () =>
      db.transaction(async () => void (await db.raw('SELECT 1'))),
    );
    await expect(done).rejects.toMatchObject({ code: 'STILLPOINT_DEADLOCK' });
    expect((await until(() => heard.deadlock[0])).resources).toMatchObject([
      { name: 'db', held: 1, waiters: 1 },
    ]);
    await expectResource(agent, { held: 0, waiters: 0 });
  });

  test.each([
    ['row lock', "UPDATE ?? SET note = 'secret' WHERE id = 1"],
    ['table lock', 'LOCK ??'],
    ['advisory lock', 'SELECT pg_advisory_xact_lock(?::regclass::oid::int8)'],
  ])(
    'a transaction that awaits a second one over its %s is confirmed and broken',
    async (kind, sql) => {
      const { agent, db, heard, table } = await startKnex(3, { break: 'confirmed' });
      async function hook(trx: Knex) {
        await trx.raw(sql, [table]); // blocked
      }
      const done = agent.task('save', () =>
        db.transaction(async (trx) => {
          await trx.raw(sql, [table]);
          await db.transaction(hook);
        }),
      );
      await expect(done).rejects.toMatchObject({ code: 'STILLPOINT_DEADLOCK' });
      const incident = await until(() => heard.deadlock[0]);
      expect(incident.verdict).toBe('confirmed');
      expect(incident.resources).toContainEqual(
        expect.objectContaining({ kind, name: kind === 'advisory lock' ? 'postgres' : table }),
      );
      expect(formatIncident(incident)).toContain(at('blocked'));
      expect(JSON.stringify(incident)).not.toContain('secret');
      await expectResource(agent, { held: 0, waiters: 0 });
    },
  );

  test('a bystander who is ahead in the queue for the row is not failed', async () => {
    const { agent, blocked, db, update } = await startKnex(3, { break: 'confirmed' });
    const locked = gate();
    const culprit = agent.task('culprit', () =>
      db.transaction(async (trx) => {
        await trx.raw(update(1));
        locked.open();
        await blocked(1);
        await db.raw(update(1));
      }),
    );
    await locked.opened;
    const bystander = agent.task('bystander', async () => await db.raw(update(1)));
    expect(await Promise.allSettled([culprit, bystander])).toMatchObject([
      { reason: { code: 'STILLPOINT_DEADLOCK' } },
      { status: 'fulfilled' },
    ]);
  });

  test('a slow transaction that others queue behind is nothing', async () => {
    const { agent, blocked, coordinator, db, heard, update } = await startKnex(3);
    const [locked, finish] = [gate(), gate()];
    const slow = agent.task('slow', () =>
      db.transaction(async (trx) => {
        await trx.raw(update(1));
        locked.open();
        await finish.opened;
      }),
    );
    await locked.opened;
    const rest = [1, 2, 3].map(() => agent.task('queued', async () => await db.raw(update(1))));
    await blocked(2);
    await sleep(300);
    expect(await coordinator.check()).toEqual([]);
    finish.open();
    await Promise.all([slow, ...rest]);
    expect(heard.deadlock).toEqual([]);
  });

  test('two rows in opposite order are left to Postgres', async () => {
    const { agent, db, heard, update } = await startKnex(2, { break: 'suspected' });
    const both = barrier(2);
    const cross = (first: number, second: number) =>
      agent.task('cross', () =>
        db.transaction(async (trx) => {
          await trx.raw(update(first));
          await both();
          await trx.raw(update(second));
        }),
      );
    expect(failures(await Promise.allSettled([cross(1, 2), cross(2, 1)]))).toEqual(['40P01']);
    expect(heard.deadlock).toEqual([]);
  });

  test('a queue that Postgres reorders fails nobody', async () => {
    const { agent, blocked, db, heard, table } = await startKnex(3, { break: 'suspected' });
    const held = barrier(3);
    const advisory = `SELECT pg_advisory_xact_lock('${table}'::regclass::oid::int8)`;
    const read = `SELECT FROM ${table}`;
    const queued = [gate(), gate(), gate()];
    const run = (first: string, second: string, turn: number) =>
      agent.task('member', () =>
        db.transaction(async (trx) => {
          await trx.raw(first);
          await held();
          await queued[turn]!.opened;
          await trx.raw(second);
        }),
      );
    const all = Promise.all([
      run('SELECT 1', `LOCK ${table}`, 0),
      run(advisory, read, 1),
      run(read, advisory, 2),
    ]);
    for (const [turn, { open }] of queued.entries()) {
      await blocked(turn);
      open();
    }
    await all;
    expect(heard.deadlock).toEqual([]);
  });
});

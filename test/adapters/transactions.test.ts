import { fileURLToPath } from 'node:url';
import pg from 'pg';
import { Sequelize } from 'sequelize';
import type { AgentOptions, Incident } from 'stillpoint';
import { instrumentTransactions } from 'stillpoint/transactions';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { needs, SERVERS } from '../support/servers.js';
import { gate, lineOf, startAgent } from '../support/stillpoint.js';
import { expectResource, startWatchedAgent } from './resource-support.js';
import { ORMS, type Orm, schema, usePrismaClient } from './transactions-orms.js';

const thisFile = fileURLToPath(import.meta.url);
const describeWith = await needs('postgres');
const table = `${schema}.accounts`;
const credit = (id: number) => `update ${table} set balance = balance + 1 where id = ${id}`;

/** Drizzle and Sequelize wrap the error of a failed query. */
const codeOf = (error: any) => (error.cause ?? error.original ?? error).code;

const linesOf = (incident: Incident) =>
  incident.tasks.flatMap((task) => task.waits.flatMap((wait) => wait.stack.map((at) => at.line)));

async function setUp(create: (max: number) => Orm, max: number, options: AgentOptions = {}) {
  const orm = create(max);
  const watched = await startWatchedAgent({ suspectAfterMs: 2000, ...options });
  expect(instrumentTransactions(watched.agent, orm.target, { name: 'db' })).toBe(orm.target);
  await orm.start?.();
  onTestFinished(async () => void (await orm.close()));
  /** Opens `count` transactions, and runs `helper` in each once all have their connection. */
  function together(count: number, helper: (index: number) => PromiseLike<unknown>) {
    const all = gate();
    let inside = 0;
    const runs = Array.from({ length: count }, (_, index) =>
      watched.agent.task(`request ${index}`, async () => {
        return await orm.transaction(async () => {
          if (++inside === count) all.open();
          await all.opened;
          await helper(index); // helper
        });
      }),
    );
    return Promise.allSettled(runs);
  }
  return { ...watched, orm, together };
}

describeWith('instrumentTransactions', () => {
  usePrismaClient();
  const admin = new pg.Client(SERVERS.postgres);
  const balances = async () =>
    (await admin.query(`select balance from ${table} order by id`)).rows.map((row) => row.balance);
  beforeAll(async () => {
    await admin.connect();
    await admin.query(
      `create schema ${schema}; create table ${table} (id int primary key, balance int)`,
    );
  }, 60_000);
  beforeEach(async () => {
    await admin.query(`delete from ${table}; insert into ${table} values (1, 0), (2, 0)`);
  });
  afterAll(async () => {
    await admin.query(`drop schema ${schema} cascade`);
    await admin.end();
  });

  describe.each(Object.entries(ORMS))('%s', (_, create) => {
    test('confirms three transactions that ask a pool of three again, and breaks one', async () => {
      const { agent, orm, heard, together } = await setUp(create, 3, { break: 'confirmed' });
      const done = together(3, async () => {
        await orm.query('select 1'); // again
      });
      await until(() => heard.deadlock.length > 0);
      const incident = heard.deadlock[0]!;
      expect(incident).toMatchObject({
        verdict: 'confirmed',
        resources: [{ name: 'db', held: 3 }],
      });
      expect(linesOf(incident)).toContain(lineOf(thisFile, 'again'));
      const holds = incident.tasks.flatMap((task) => task.holds);
      expect(holds).toMatchObject(
        Array(3).fill({ manual: false, site: { file: expect.stringMatching(/transactions/) } }),
      );
      const failed = (await done).filter((run) => run.status === 'rejected');
      expect(failed.map(({ reason }) => codeOf(reason))).toEqual(['STILLPOINT_DEADLOCK']);
      await expectResource(agent, { held: 0 });
    });

    test('is silent when two transactions share the one spare connection', async () => {
      const { agent, orm, heard, coordinator, together } = await setUp(create, 3);
      await admin.query(`begin; ${credit(1)}`);
      const done = together(2, () => orm.query(credit(1)));
      try {
        await expect
          .poll(() => agent.inspect().resources[0], { timeout: 10_000 })
          .toMatchObject({ held: 3, waiters: 1 });
        expect(await coordinator.check()).toEqual([]);
      } finally {
        await admin.query('commit');
        await done;
      }
      expect(await balances()).toEqual([3, 0]);
      expect(heard.deadlock).toEqual([]);
    });

    test('confirms a row lock against a second connection, but not another row', async () => {
      const { agent, orm, heard } = await setUp(create, 3, { break: 'confirmed' });
      const transfer = (id: number) =>
        agent.task('transfer', () =>
          orm.transaction(async (tx) => {
            await orm.query(credit(1), tx);
            await orm.query(credit(id)); // row
          }),
        );
      await transfer(2);
      expect(heard.deadlock).toEqual([]);
      expect(await transfer(1).catch(codeOf)).toBe('STILLPOINT_DEADLOCK');
      await until(() => heard.deadlock.length > 0);
      const incident = heard.deadlock[0]!;
      expect(incident.verdict).toBe('confirmed');
      expect(incident.resources.map(({ name }) => name).join()).toContain('accounts');
      expect(linesOf(incident)).toContain(lineOf(thisFile, 'row'));
      expect(await balances()).toEqual([1, 1]);
    });

    test('does not confirm a query that nobody awaits', async () => {
      const { agent, orm, coordinator } = await setUp(create, 1, { suspectAfterMs: 60_000 });
      const finish = gate();
      let stray: PromiseLike<unknown> | undefined;
      const done = agent.task('request', () =>
        orm.transaction(async () => {
          stray = orm.query('select 1').then(() => 'ran');
          await finish.opened;
        }),
      );
      try {
        await expectResource(agent, { held: 1, waiters: 1 });
        expect(await coordinator.check()).toEqual([]);
      } finally {
        finish.open();
        await done;
      }
      expect(await stray).toBe('ran');
    });

    test('keeps results, rollbacks, options and savepoints', async () => {
      const { agent, orm } = await setUp(create, 1);
      const error = new Error('declined');
      const decline = async (tx: unknown) => {
        await orm.query(credit(2), tx);
        throw error;
      };
      await expect(orm.transaction(decline)).rejects.toBe(error);
      const level = await orm.serializable(async (tx) => {
        await orm.query(credit(1), tx);
        await expect(orm.nested(tx, decline)).rejects.toBe(error);
        return orm.rows(
          await orm.query("select current_setting('transaction_isolation') as level", tx),
        );
      });
      expect(level).toEqual([{ level: 'serializable' }]);
      expect(await balances()).toEqual([1, 0]);
      await expectResource(agent, { held: 0 });
      expect(agent.inspect().tasks).toEqual([]);
    });

    test('keeps the waits of requests apart under contention', async () => {
      const { agent, orm, heard, together } = await setUp(create, 2, { break: 'confirmed' });
      // One task's bystander query, sent in the same tick, must not become a holder's wait.
      const ask = gate();
      const bystander = agent.task('bystander', async () => {
        await ask.opened;
        await orm.query('select 1');
      });
      const done = together(2, async () => {
        ask.open();
        await Promise.resolve();
        await orm.query('select 1');
      });
      await Promise.all([done, bystander]);
      await until(() => heard.deadlock.length > 0);
      const { tasks, blockedBehind } = heard.deadlock[0]!;
      expect(new Set(tasks.map(({ name }) => name))).toEqual(new Set(['request 0', 'request 1']));
      expect(blockedBehind).toBe(1);
    });

    test('can be applied twice after start-up, and undone', async () => {
      const orm = create(1);
      await orm.start?.();
      onTestFinished(async () => void (await orm.close()));
      const original = orm.owner[orm.method];
      const { agent } = startAgent();
      const wrapped = instrumentTransactions(agent, orm.target) && orm.owner[orm.method];
      instrumentTransactions(agent, orm.target);
      expect(orm.owner[orm.method]).toBe(wrapped);
      expect(wrapped).not.toBe(original);
      expect(wrapped.length).toBe(original.length);
      await orm.transaction(async (tx) => {
        expect(agent.inspect().resources).toMatchObject([{ held: 1 }]);
        await agent.close();
        await orm.query(credit(1), tx);
      });
      expect(orm.owner[orm.method]).toBe(original);
      await orm.transaction(async (tx) => await orm.query(credit(1), tx));
      expect(await balances()).toEqual([2, 0]);
    });
  });

  test('Prisma: findUnique is followed, and batches still work', async () => {
    const { orm, heard, together } = await setUp(ORMS.Prisma!, 1, { break: 'confirmed' });
    const find = (id: number) => orm.target.account.findUnique({ where: { id } });
    expect(await Promise.all([find(1), find(2)])).toMatchObject([{ id: 1 }, { id: 2 }]);
    expect(await orm.target.$transaction([find(2), find(1)])).toMatchObject([{ id: 2 }, { id: 1 }]);
    await together(1, () => find(1));
    await until(() => heard.deadlock.length > 0);
    expect(heard.deadlock[0]!.verdict).toBe('confirmed');
    expect(linesOf(heard.deadlock[0]!)).toContain(lineOf(thisFile, 'helper'));
  });

  test('Prisma: unmerged queries of one tick each wait in their own task', async () => {
    const { orm, heard, together } = await setUp(ORMS.Prisma!, 2, { break: 'confirmed' });
    const selects = [{ id: true }, { balance: true }];
    await together(2, (index) =>
      orm.target.account.findUnique({ where: { id: 1 }, select: selects[index] }),
    );
    await until(() => heard.deadlock.length > 0);
    expect(heard.deadlock[0]).toMatchObject({ verdict: 'confirmed', resources: [{ held: 2 }] });
  });

  test('Prisma: a merged query is the wait of no task', async () => {
    const { agent, orm, coordinator } = await setUp(ORMS.Prisma!, 1, { suspectAfterMs: 20 });
    const find = async (id: number) => await orm.target.account.findUnique({ where: { id } });
    const [inside, finish] = [gate(), gate()];
    const other = agent.task('other', () => inside.opened.then(() => find(2)));
    const holder = agent.task('holder', () =>
      orm.transaction(async () => {
        inside.open();
        await Promise.race([find(1), finish.opened]);
      }),
    );
    try {
      await expectResource(agent, { held: 1, waiters: 1 });
      // Were it the holder's, this race would become a suspected deadlock.
      await sleep(100);
      expect(await coordinator.check()).toEqual([]);
    } finally {
      finish.open();
      await holder;
    }
    expect(await other).toMatchObject({ id: 2 });
  });

  test('Sequelize: with replication, the two pools are told apart', async () => {
    const { agent } = startAgent();
    const replication = { read: [{}], write: {} };
    const db = new Sequelize(SERVERS.postgres, { logging: false, replication });
    onTestFinished(() => db.close());
    instrumentTransactions(agent, db, { name: 'db' });
    expect(await db.transaction(async () => agent.inspect().resources)).toMatchObject([
      { name: 'db', held: 1 },
      { name: 'db (read)', held: 0 },
    ]);
  });

  test('Sequelize: a transaction without a callback is a manual hold', async () => {
    const { agent, orm } = await setUp(ORMS.Sequelize!, 1);
    const transaction = await orm.target.transaction();
    await expectResource(agent, { held: 1 });
    await transaction.commit();
    await expectResource(agent, { held: 0 });
  });
});

test.each([null, {}, { transaction() {} }])('instrumentTransactions refuses %j', (target) => {
  const { agent } = startAgent();
  expect(() => instrumentTransactions(agent, target as any)).toThrow(
    /expected a Sequelize instance/,
  );
});

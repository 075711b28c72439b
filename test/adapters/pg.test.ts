import { fileURLToPath } from 'node:url';
import pg from 'pg';
import { formatIncident } from 'stillpoint';
import { instrumentPg } from 'stillpoint/pg';
import { expect, onTestFinished, test, vi } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { needs } from '../support/servers.js';
import { gate, lineOf } from '../support/stillpoint.js';
import { describeConformance } from './conformance.js';
import { barrier, connectionString, startPg } from './pg-support.js';
import { expectResource } from './resource-support.js';

const thisFile = fileURLToPath(import.meta.url);

(await needs('postgres'))('pg', () => {
  describeConformance('pg', {
    create: (max) => new pg.Pool({ connectionString, max }),
    destroy: (pool) => pool.end(),
    instrument: instrumentPg,
    async acquire(pool) {
      const client = await pool.connect();
      return () => client.release();
    },
    methods: ['connect', 'query'],
    lacks: { scope: 'a pool has no method that lends a connection to a callback' },
  });

  test("callbacks get their results, errors and caller's task under contention", async () => {
    const { agent, pool } = await startPg(1);
    const channel = agent.channel({ name: 'probe' });
    function owner(label: string) {
      const call = channel.call({ label });
      const task = agent.inspect().tasks.find(({ waits }) => waits.includes(label));
      call.end();
      return task?.name;
    }
    const run = (name: string) =>
      new Promise((resolve) => {
        pool.connect((_, client, release) => {
          const first = owner(name);
          client!.query('SELECT $1::text AS name', [name], (_, { rows }) => {
            const second = owner(name);
            release();
            pool.query('SELECT 1/0', (error: any) =>
              resolve([first, second, owner(name), rows[0].name, error.code]),
            );
          });
        });
      });
    const names = ['a', 'b', 'c'];
    expect(await Promise.all(names.map((name) => agent.task(name, () => run(name))))).toEqual(
      names.map((name) => [name, name, name, name, '22012']),
    );
    expect(agent.inspect().tasks).toEqual([]);
  });

  test('a Submittable comes back as it is, and a lone client works', async () => {
    const { agent, url } = await startPg(1);
    const client = instrumentPg(agent, new pg.Client(url));
    await client.connect();
    onTestFinished(() => client.end());
    const query = new pg.Query('SELECT 1');
    expect(client.query(query)).toBe(query);
    const result = agent.task('lone', () => client.query("select 'secret' AS word"));
    expect(agent.inspect().tasks).toMatchObject([{ waits: ['SELECT query'] }]);
    expect((await result).rows).toEqual([{ word: 'secret' }]);
  });

  test('raw connections taken twice are suspected, with the reason, and can be broken', async () => {
    const { agent, heard, pool } = await startPg(4, { break: 'suspected' });
    const full = barrier(4);
    async function transfer() {
      const client = await pool.connect();
      try {
        await full();
        await pool.query('SELECT 1');
      } finally {
        client.release();
      }
    }
    const results = await Promise.allSettled(
      [1, 2, 3, 4].map(() => agent.task('transfer', transfer)),
    );
    expect(results.filter(({ status }) => status === 'rejected')).toMatchObject([
      { reason: { code: 'STILLPOINT_DEADLOCK' } },
    ]);
    const incident = await until(() => heard.deadlock[0]);
    expect(incident.verdict).toBe('suspected');
    expect(incident.inferences.map(({ kind }) => kind)).toContain('manual-hold');
    await until(() => pool.idleCount === pool.totalCount && pool.waitingCount === 0);
  });

  test('a skipped release is a leak, with the line that took the connection', async () => {
    const { agent, heard, pool } = await startPg(1);
    const client = await agent.task('careless', async () => {
      return await pool.connect(); // leaked
    });
    const next = agent.task('next', () => pool.query('SELECT 1'));
    expect(formatIncident(await until(() => heard.leak[0]))).toContain(
      `pg.test.ts:${lineOf(thisFile, 'leaked')}`,
    );
    client.release();
    await next;
  });

  test('a connection that background work is using is no leak', async () => {
    const { agent, admin, blocked, coordinator, heard, pool, update } = await startPg(1);
    await admin.query(`BEGIN; ${update(1)}`);
    const client = await agent.task('starter', () => pool.connect());
    const work = client.query(update(1)).then(() => client.release());
    const next = agent.task('next', () => pool.query('SELECT 1'));
    await blocked(1);
    await sleep(200);
    expect(await coordinator.check()).toEqual([]);
    await admin.query('COMMIT');
    await Promise.all([work, next]);
    expect(heard.deadlock).toEqual([]);
  });

  test('a holder that waits for what never comes is a stall', async () => {
    const { agent, heard, pool } = await startPg(1, { stallAfterMs: 200 });
    const { open, opened } = gate();
    const holder = agent.task('stuck', async () => {
      const client = await pool.connect();
      await opened;
      client.release();
    });
    const next = agent.task('next', () => pool.query('SELECT 1'));
    await until(() => heard.stall.some(({ tasks }) => tasks.some(({ name }) => name === 'stuck')));
    open();
    await Promise.all([holder, next]);
    expect(heard.deadlock).toEqual([]);
  });

  test('saturation is nothing', async () => {
    const { agent, heard, pool } = await startPg(2);
    await Promise.all(
      Array.from({ length: 300 }, () =>
        agent.task('busy', () => pool.query('SELECT pg_sleep(0.002)')),
      ),
    );
    expect(heard).toEqual({ deadlock: [], leak: [], stall: [], resolved: [] });
    await expectResource(agent, { held: 0, waiters: 0 });
    expect(agent.inspect().tasks).toEqual([]);
  });

  test('a slow connect with room in the pool is no deadlock', async () => {
    const { agent, coordinator, pool } = await startPg(2);
    const [asked, connected] = [gate(), gate()];
    const done = agent.task('nested', async () => {
      const client = await pool.connect();
      Object.assign(pool.options, {
        onConnect: () => {
          asked.open();
          return connected.opened;
        },
      });
      await pool.query('SELECT 1');
      client.release();
    });
    await asked.opened;
    await sleep(150);
    expect(await coordinator.check()).toEqual([]);
    connected.open();
    await done;
  });

  test.each([
    ['cannot connect', () => Promise.reject(new Error('too many clients')), /too many clients/],
    ['is given a session id that is not its own', undefined, /PgBouncer/],
  ])('a probe that %s warns once, and queries go on', async (_, connect, reason) => {
    const { agent, url } = await startPg(1);
    const printed = vi.spyOn(console, 'error').mockReturnValue();
    onTestFinished(() => void vi.restoreAllMocks());
    class Client extends pg.Client {
      override async connect(): Promise<any> {
        if (connect && this !== client) return connect();
        await super.connect();
        Object.assign(this, { processID: 1 });
      }
    }
    const client: Client = instrumentPg(agent, new Client(url));
    await client.connect();
    onTestFinished(() => client.end());
    const warnings = () =>
      printed.mock.calls
        .map((args) => String(args.at(-1)))
        .filter((text) => text.includes('lock waits'));
    await until(() => client.query('SELECT pg_sleep(0.1)').then(() => warnings().length));
    await client.query('SELECT pg_sleep(0.2)');
    expect(warnings()).toEqual([expect.stringMatching(reason)]);
  });
});

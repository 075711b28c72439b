import pg from 'pg';
import { expect, onTestFinished, test, vi } from 'vitest';
import { needs } from '../support/servers.js';
import { startKnex, startPg } from './pg-support.js';

(await needs('postgres'))('the Postgres probe', () => {
  test('follows a prepared statement that is run by its name alone', async () => {
    const { agent, pool, update } = await startPg(2, { break: 'suspected', suspectAfterMs: 50 });
    const run = agent.task('job', async () => {
      const [holder, waiter] = [await pool.connect(), await pool.connect()];
      try {
        await waiter.query({ name: 'touch', text: update(1) });
        await holder.query(`BEGIN; ${update(1)}`);
        await waiter.query({ name: 'touch' } as pg.QueryConfig);
      } finally {
        holder.release(true);
        waiter.release(true);
      }
    });
    await expect(run).rejects.toMatchObject({ code: 'STILLPOINT_DEADLOCK' });
  }, 10_000);

  test('asks again soon after losing its connection', async () => {
    const { agent, db, update } = await startKnex(2, { break: 'confirmed' });
    const query: any = pg.Client.prototype.query;
    let dropped = false;
    const spy = vi.spyOn(pg.Client.prototype, 'query').mockImplementation(function (
      this: any,
      ...args: any[]
    ) {
      const result = query.apply(this, args);
      if (!dropped && args[0]?.text?.includes('pg_blocking_pids')) {
        dropped = true;
        this.connection.stream.destroy();
      }
      return result;
    });
    onTestFinished(() => spy.mockRestore());
    const run = agent.task('job', () =>
      db.transaction(async (trx) => {
        await trx.raw(update(1));
        await db.raw(update(1));
      }),
    );
    await expect(run).rejects.toMatchObject({ code: 'STILLPOINT_DEADLOCK' });
    expect(dropped).toBe(true);
  }, 10_000);
});

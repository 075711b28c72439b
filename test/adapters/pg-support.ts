import knex from 'knex';
import pg from 'pg';
import type { AgentOptions } from 'stillpoint';
import { instrumentKnex } from 'stillpoint/knex';
import { instrumentPg } from 'stillpoint/pg';
import { onTestFinished } from 'vitest';
import { until } from '../support/processes.js';
import { SERVERS, uniqueName } from '../support/servers.js';
import { gate } from '../support/stillpoint.js';
import { startWatchedAgent } from './resource-support.js';

export const connectionString = SERVERS.postgres;
const ignore = () => {};

/** A table with rows 1 and 2. Sessions that use `url` are ended with the test, deadlocked or not. */
export async function createTable() {
  const table = uniqueName('accounts');
  const admin = new pg.Client({ connectionString });
  await admin.connect();
  await admin.query(`CREATE TABLE ${table} AS SELECT generate_series(1, 2) id, '' note`);
  const sessions = `FROM pg_stat_activity WHERE application_name = '${table}'`;
  onTestFinished(async () => {
    await admin.query(`SELECT pg_terminate_backend(pid) ${sessions}`);
    await admin.query(`DROP TABLE ${table}`);
    await admin.end();
  });
  const url = new URL(connectionString);
  url.searchParams.set('application_name', table);
  const blocked = (count: number) =>
    until(
      async () =>
        (await admin.query(`SELECT ${sessions} AND wait_event_type = 'Lock'`)).rowCount === count,
    );
  const update = (id: number) => `UPDATE ${table} SET note = 'x' WHERE id = ${id}`;
  return { table, admin, url: url.href, blocked, update };
}

export async function startPg(max: number, options: AgentOptions = {}) {
  const database = await createTable();
  const watched = await startWatchedAgent(options);
  const pool = new pg.Pool({ connectionString: database.url, max });
  pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
  onTestFinished(() => void pool.end());
  return { ...database, ...watched, pool: instrumentPg(watched.agent, pool, { name: 'db' }) };
}

export async function startKnex(max: number, options: AgentOptions = {}) {
  const database = await createTable();
  const watched = await startWatchedAgent(options);
  const db = knex({
    client: 'pg',
    connection: database.url,
    pool: { min: 0, max },
    log: { warn: ignore },
  });
  onTestFinished(() => void db.destroy());
  return { ...database, ...watched, db: instrumentKnex(watched.agent, db, { name: 'db' }) };
}

/** Resolves for everyone once `count` have called it. */
export function barrier(count: number) {
  const { open, opened } = gate();
  let arrived = 0;
  return () => {
    if (++arrived === count) open();
    return opened;
  };
}

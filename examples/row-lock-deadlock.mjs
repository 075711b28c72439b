// A transaction updates a row, then awaits a hook that needs the row on another connection.
// PostgreSQL sees only half of this cycle, and would wait for ever.
// Needs PostgreSQL: set DATABASE_URL, or run one on 127.0.0.1:5432.
import knex from 'knex';
import { createAgent, DeadlockError, formatIncident } from 'stillpoint';
import { instrumentKnex } from 'stillpoint/knex';

const connection = process.env.DATABASE_URL ?? 'postgres://postgres@127.0.0.1:5432/postgres';
const agent = createAgent({ service: 'orders', break: 'confirmed' });
agent.on('deadlock', (incident) => console.log(formatIncident(incident)));
const db = instrumentKnex(agent, knex({ client: 'pg', connection }), { name: 'db' });
const orders = `stillpoint_example_${process.pid}`;

async function afterPayment(id) {
  // The bug: this should use the caller's transaction.
  await db(orders).where({ id }).update({ state: 'notified' });
}

async function pay(id) {
  await db.transaction(async (trx) => {
    await trx(orders).where({ id }).update({ state: 'paid' });
    await afterPayment(id);
  });
}

await db.raw("CREATE TABLE ?? AS SELECT 1 AS id, 'new' AS state", [orders]);
try {
  await agent.task('pay', () => pay(1));
} catch (error) {
  if (!(error instanceof DeadlockError)) throw error;
  console.log('\nThe blocked query was cancelled, and the transaction rolled back.');
} finally {
  await db.schema.dropTable(orders);
  await db.destroy();
  await agent.close();
}

// Four transactions fill a pool of four, and each then asks it for another connection.
// Needs PostgreSQL: set DATABASE_URL, or run one on 127.0.0.1:5432.
import knex from 'knex';
import { createAgent, formatIncident } from 'stillpoint';
import { instrumentKnex } from 'stillpoint/knex';

const connection = process.env.DATABASE_URL ?? 'postgres://postgres@127.0.0.1:5432/postgres';
const agent = createAgent({ service: 'orders', break: 'confirmed' });
agent.on('deadlock', (incident) => console.log(formatIncident(incident)));
const db = knex({ client: 'pg', connection, pool: { min: 0, max: 4 } });
instrumentKnex(agent, db, { name: 'db' });

async function loadPrices() {
  // The bug: this should use the caller's transaction.
  await db.raw('SELECT 1');
}

async function checkout() {
  await db.transaction(async () => {
    await loadPrices();
  });
}

try {
  await db.raw('SELECT 1');
  const results = await Promise.allSettled(
    [1, 2, 3, 4].map(() => agent.task('checkout', checkout)),
  );
  const failed = results.filter(({ status }) => status === 'rejected').length;
  console.log(`\n${results.length - failed} committed, ${failed} failed.`);
} finally {
  await db.destroy();
  await agent.close();
}

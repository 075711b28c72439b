// From the request that closes a cycle to the report: Stillpoint across three services, and PostgreSQL's
// own detector across two sessions. Both are at their default settings.
import { randomInt } from 'node:crypto';
import pg from 'pg';
import { createCoordinator } from 'stillpoint/coordinator';
import { timeCycles } from './cycle.mjs';
import { median, quantile } from './support.mjs';

const ROUNDS = 200;
const POSTGRES_ROUNDS = 5;
const POSTGRES = process.env.TEST_POSTGRES_URL ?? 'postgres://postgres@127.0.0.1:5432/postgres';
const DEADLOCK_DETECTED = '40P01';

/** Advisory locks go through the same detector as row locks, and leave nothing behind. */
async function timePostgres([one, other]) {
  const space = randomInt(2 ** 31);
  const lock = (client, key) => client.query('select pg_advisory_xact_lock($1, $2)', [space, key]);
  await Promise.all([one, other].map((client) => client.query('begin')));
  await Promise.all([lock(one, 1), lock(other, 2)]);
  const refusal = (waiting) =>
    waiting.then(
      () => undefined,
      (error) => {
        if (error.code !== DEADLOCK_DETECTED) throw error;
        return performance.now();
      },
    );
  const first = refusal(lock(one, 2));
  const waiters = 'select from pg_locks where classid = $1 and not granted';
  while ((await other.query(waiters, [space])).rowCount === 0);
  const began = performance.now();
  const refusedAt = (await Promise.all([first, refusal(lock(other, 1))])).find(Boolean);
  await Promise.all([one, other].map((client) => client.query('rollback')));
  return refusedAt - began;
}

const coordinator = await createCoordinator({ port: 0 });
const times = await timeCycles(coordinator, coordinator.url, ROUNDS).finally(() =>
  coordinator.close(),
);
const at = (share) => `${quantile(times, share).toFixed(1)} ms`;
console.log(
  `Closing request to confirmed report, ${ROUNDS} rounds: median ${at(0.5)}, p99 ${at(0.99)}, max ${at(1)}`,
);

const clients = [new pg.Client(POSTGRES), new pg.Client(POSTGRES)];
try {
  await Promise.all(clients.map((client) => client.connect()));
  const timeout = (await clients[0].query('show deadlock_timeout')).rows[0].deadlock_timeout;
  const theirs = [];
  for (let round = 0; round < POSTGRES_ROUNDS; round++) theirs.push(await timePostgres(clients));
  console.log(
    `PostgreSQL with deadlock_timeout ${timeout}, ${POSTGRES_ROUNDS} rounds: median ${median(theirs).toFixed(1)} ms`,
  );
  console.log(
    `Stillpoint takes ${(median(times) / median(theirs)).toFixed(3)} of PostgreSQL's time`,
  );
} finally {
  await Promise.all(clients.map((client) => client.end()));
}

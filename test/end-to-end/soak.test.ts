import { fileURLToPath } from 'node:url';
import type { Inspection } from 'stillpoint';
import { expect, test } from 'vitest';
import { createTable } from '../adapters/pg-support.js';
import { messageFrom, sleep, startProgram } from '../support/processes.js';
import { needs, SERVERS } from '../support/servers.js';
import { startCoordinator } from '../support/stillpoint.js';

const SECONDS = Number(process.env.SOAK_SECONDS ?? 4);
if (!(SECONDS > 0)) throw new Error('SOAK_SECONDS must be a positive number.');
const FIXTURE = fileURLToPath(new URL('fixtures/soak-service.mjs', import.meta.url));
const RESOURCES = 'limit queue workers semaphore key pg orm knex sockets mutex'.split(' ');
const CALLERS_PER_PATH = 3;
/** How much longer the load may run on a slow machine, until it has done all that is checked. */
const OVERTIME_SECONDS = 45;

/** Each layer is held around the next. What follows axios, fetch or http runs in the other service. */
const PATHS = [
  'limit,queue,axios,mutex',
  'limit,workers-manual,pg',
  'queue,semaphore,fetch,pg-manual',
  'workers,semaphore-manual,orm',
  'key,fetch,knex',
  'key-manual,mutex-manual',
  'workers,axios,semaphore',
  'pg-manual,http,mutex-manual',
  'pg,http,work',
  'orm,http,mutex',
  'orm,knex',
  'knex,axios,mutex',
];

async function startService(settings: object) {
  const program = startProgram(FIXTURE, { args: [JSON.stringify(settings)] });
  const { url } = await messageFrom(program);
  let asked = 0;
  function ask(message = {}): Promise<Inspection & { lines: Record<string, number> }> {
    const id = ++asked;
    program.child.send({ id, ...message });
    return messageFrom(program, (reply) => reply.id === id);
  }
  async function leftovers() {
    const { tasks, resources, channels } = await ask();
    return [
      ...tasks,
      ...resources.filter(({ held, waiters }) => held || waiters),
      ...channels.filter(({ pending }) => pending),
    ];
  }
  return { program, url, ask, leftovers };
}

(await needs('postgres', 'redis'))('healthy, saturated load over every adapter', () => {
  test('raises nothing and leaves nothing', {
    timeout: (SECONDS + OVERTIME_SECONDS + 90) * 1000,
  }, async () => {
    const { table, url: connection, admin } = await createTable();
    const { coordinator, heard } = await startCoordinator();
    const shared = { coordinator: coordinator.url, connection, redis: SERVERS.redis, table };
    const services = await Promise.all([
      startService({ service: 'orders', ...shared }),
      startService({ service: 'billing', ...shared }),
    ]);
    await Promise.all(services.map(({ ask }, index) => ask({ peer: services[1 - index]!.url })));

    let running = true;
    const counts = { ok: 0, fail: 0, aborted: 0, rowLockWaits: 0 };
    async function caller(url: string, path: string, turn: number) {
      for (; running; turn++) {
        const outcome = turn % 7 === 0 ? 'fail' : 'ok';
        const signal = turn % 11 === 0 ? AbortSignal.timeout(5 + (turn % 40)) : null;
        const response = await fetch(`${url}/${outcome}/${path}`, { signal }).catch((error) => {
          if (!signal?.aborted) throw error;
        });
        if (response) expect(response.status, path).toBe(outcome === 'ok' ? 200 : 503);
        counts[response ? outcome : 'aborted']++;
      }
    }
    async function countRowLockWaits() {
      const sql = `SELECT FROM pg_stat_activity WHERE application_name = $1 AND wait_event_type = 'Lock'`;
      while (running) {
        counts.rowLockWaits += (await admin.query(sql, [table])).rows.length;
        await sleep(50);
      }
    }
    async function notYetSeen() {
      const missing = Object.entries(counts).flatMap(([what, count]) => (count > 0 ? [] : what));
      for (const { ask } of services) {
        const { service, lines } = await ask();
        for (const name of RESOURCES)
          if (!lines[name]) missing.push(`a line at ${service} ${name}`);
      }
      return missing;
    }
    async function untilAllIsSeen() {
      await sleep(SECONDS * 1000);
      await expect
        .poll(notYetSeen, { timeout: OVERTIME_SECONDS * 1000, interval: 250 })
        .toEqual([]);
    }
    const callers = services.flatMap(({ url }) =>
      PATHS.flatMap((path) => Array.from({ length: CALLERS_PER_PATH }, () => ({ url, path }))),
    );
    const load = Promise.all([
      countRowLockWaits(),
      ...callers.map(({ url, path }, index) => caller(url, path, index)),
    ]);
    await Promise.race([load, untilAllIsSeen()]).finally(() => {
      running = false;
    });
    await load;

    for (const { leftovers } of services) {
      await expect.poll(leftovers, { timeout: 30_000 }).toEqual([]);
    }
    expect(await coordinator.check()).toEqual([]);
    expect(heard).toEqual({ deadlock: [], leak: [], stall: [], resolved: [] });
    for (const { program, ask, leftovers } of services) {
      const { service, lines } = await ask();
      if (process.env.SOAK_SECONDS) console.log(service, 'longest lines', lines);
      expect(await leftovers()).toEqual([]);
      expect(program.stderr).toBe('');
    }
    if (process.env.SOAK_SECONDS) console.log(counts);
  });
});

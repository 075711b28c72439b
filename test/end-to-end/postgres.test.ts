import { fileURLToPath } from 'node:url';
import { formatIncident } from 'stillpoint';
import { expect, test } from 'vitest';
import { createTable } from '../adapters/pg-support.js';
import { messageFrom, startProgram, until } from '../support/processes.js';
import { needs, SERVERS } from '../support/servers.js';
import { startCoordinator } from '../support/stillpoint.js';

const file = (path: string) => fileURLToPath(new URL(path, import.meta.url));

(await needs('postgres'))('PostgreSQL', () => {
  test('a row held while a second service needs it is confirmed; another row is nothing', async () => {
    const { table, url } = await createTable();
    const { coordinator, heard } = await startCoordinator();
    async function start(service: string, connection: string, next?: string) {
      const args = [
        JSON.stringify({ service, coordinator: coordinator.url, connection, table, next }),
      ];
      return (await messageFrom(startProgram(file('fixtures/postgres-service.mjs'), { args }))).url;
    }
    // One server under two names.
    const billing = await start('billing', url.replace('127.0.0.1', 'localhost'));
    const orders = await start('orders', url, billing);
    expect((await fetch(`${orders}/checkout/1/2`)).status).toBe(200);
    expect(await coordinator.check()).toEqual([]);

    fetch(`${orders}/checkout/1/1`).catch(() => {});
    const incident = await until(() => heard.deadlock[0]);
    expect(incident.verdict).toBe('confirmed');
    expect(incident.services.toSorted()).toEqual(['billing', 'orders']);
    expect(formatIncident(incident)).toContain(`row lock "${table}"`);
    expect(JSON.stringify(incident)).not.toContain('secret');
  });

  test.each([
    ['pool-deadlock', /pool "db"[\s\S]*3 committed, 1 failed/],
    ['row-lock-deadlock', /row lock "stillpoint_example_\w+"[\s\S]*rolled back/],
  ])('the example %s reports, recovers and exits', async (name, expected) => {
    const program = startProgram(file(`../../examples/${name}.mjs`), {
      env: { DATABASE_URL: SERVERS.postgres },
    });
    expect(await program.exited, program.stderr).toBe(0);
    expect(program.stdout).toContain('Deadlock (confirmed)');
    expect(program.stdout).toMatch(expected);
  });
});

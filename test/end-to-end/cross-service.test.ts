import { relative } from 'node:path';
import { formatIncident } from 'stillpoint';
import { expect, test } from 'vitest';
import { until } from '../support/processes.js';
import { lineOf } from '../support/stillpoint.js';
import { startShop } from './cross-service-scene.js';
import { serviceFile } from './scripted-services.js';

const at = (tag: string) => ({
  file: relative(process.cwd(), serviceFile),
  line: lineOf(serviceFile, tag),
});

test.each([
  ['axios', 5, 'confirmed'],
  ['fetch', 4, 'confirmed'],
  ['http', 5, 'suspected'],
] as const)('a call back through %s on Express %i is %s', async (client, express, verdict) => {
  const { orders, billing, heard } = await startShop({ client, express });
  await orders.route('/checkout', ['lock', 'db', billing.call('/charge')]);
  void orders.get('/checkout');
  const incident = await until(() => heard.deadlock[0]);
  expect(incident).toMatchObject({
    verdict,
    blockedBehind: 0,
    resources: [{ service: 'orders', name: 'db', capacity: 1, held: 1 }],
  });
  expect(incident.services.toSorted()).toEqual(['billing', 'orders']);
  const waits = incident.tasks.flatMap((task) => task.waits);
  const sites = (kind: string) => waits.filter((w) => w.kind === kind).map((w) => w.site);
  expect(sites('call')).toMatchObject([at(client), at(client)]);
  expect(sites('slot')).toMatchObject([at('lock')]);
  expect(formatIncident(incident)).toMatch(
    /GET \/checkout\s+holds mutex "db".*\s+waits for billing GET \/charge/,
  );
});

test.each(['all', 'reachable'] as const)(
  'with reach %s, a cycle of three is told to those three alone',
  async (reach) => {
    const { orders, billing, start, heard } = await startShop({ locks: { db: 2 } }, { reach });
    const [stock, bystander] = await Promise.all([start('stock'), start('bystander')]);
    await stock.route('/reserve', billing.call('/charge'));
    await orders.route('/checkout', ['lock', 'db', ['barrier', 'full', 2], stock.call('/reserve')]);
    void orders.get('/checkout');
    void orders.get('/checkout');
    const incident = await until(() => heard.deadlock[0]);
    expect(incident.verdict).toBe('confirmed');
    expect(incident.services.toSorted()).toEqual(['billing', 'orders', 'stock']);
    expect(formatIncident(incident)).toContain('"db" (2 of 2, 2 requests alike)');
    for (const service of [orders, billing, stock]) {
      await until(async () => (await service.state()).heard.length);
      expect((await service.state()).heard).toEqual([{ event: 'deadlock', incident }]);
    }
    expect((await bystander.state()).heard).toEqual([]);
  },
);

test.each(['axios', 'fetch'] as const)(
  '%s is followed through a redirect, on reused connections',
  async (client) => {
    const { orders, billing, heard } = await startShop({ client });
    await billing.route('/moved', ['redirect', '/charge']);
    await orders.route('/preview', billing.call('/moved'));
    await orders.route('/checkout', ['lock', 'db', billing.call('/moved')]);
    for (let round = 0; round < 8; round++) expect(await orders.get('/preview')).toBe(200);
    // axios drops the connection that a redirect came on, and keeps the one that answered.
    expect((await billing.state()).connections).toBeLessThan(16);
    const { connections } = await orders.state();
    void orders.get('/checkout');
    const incident = await until(() => heard.deadlock[0]);
    expect(incident.verdict).toBe('confirmed');
    expect(incident.tasks.filter((task) => task.service === 'billing')).toMatchObject([
      { name: 'GET /charge' },
    ]);
    expect(connections).toBeLessThan(8);
  },
);

import { describe, expect, test } from 'vitest';
import { until } from '../support/processes.js';
import { startCoordinator } from '../support/stillpoint.js';
import { startService } from './scripted-services.js';

describe.each(['axios', 'fetch', 'http'] as const)('breaking a call of %s', (client) => {
  const consent = client === 'http' ? 'suspected' : 'confirmed';

  /** orders holds its lock and calls billing, which calls on twice, and then back for the lock. */
  async function deadlock(billingBreaks: 'never' | typeof consent) {
    const { coordinator, heard } = await startCoordinator();
    const [orders, billing] = await Promise.all([
      startService(coordinator.url, 'orders', { client, locks: { db: 1 } }),
      startService(coordinator.url, 'billing', { client, agent: { break: billingBreaks } }),
    ]);
    await orders.route('/checkout', ['lock', 'db', billing.call('/charge')]);
    await billing.route('/charge', billing.call('/verify'));
    await billing.route('/verify', ['gate', 'go'], orders.call('/order'));
    await orders.route('/order', ['lock', 'db']);
    await billing.route('/bystander', orders.call('/order'));
    const checkout = orders.get('/checkout');
    await billing.reached('go');
    const bystander = billing.get('/bystander');
    await orders.queued('db');
    await billing.open('go');
    const incident = await until(() => heard.deadlock[0]);
    return { coordinator, heard, incident, orders, checkout, bystander };
  }

  test('fails the youngest task of the service that consents, and no bystander', async () => {
    const { heard, incident, checkout, bystander } = await deadlock(consent);
    expect(incident.tasks.find(({ id }) => id === incident.victim)).toMatchObject({
      service: 'billing',
      name: 'GET /verify',
    });
    // Of the fixture's clients, only axios takes the victim's 500 for a failure.
    expect([await checkout, await bystander]).toEqual([client === 'axios' ? 500 : 200, 200]);
    expect(await until(() => heard.resolved[0])).toMatchObject({
      id: incident.id,
      resolution: 'broken',
    });
  });

  test('fails nobody without consent', async () => {
    const { coordinator, heard, incident, orders } = await deadlock('never');
    expect(incident.victim).toBeUndefined();
    expect(await coordinator.check()).toHaveLength(1);
    await orders.queued('db', 2);
    expect(heard.resolved).toEqual([]);
  });
});

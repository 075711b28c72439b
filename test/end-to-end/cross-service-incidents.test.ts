import { expect, test } from 'vitest';
import { until } from '../support/processes.js';
import { startShop } from './cross-service-scene.js';

test.each(['all', 'reachable'] as const)(
  'with reach %s, a sibling call that finishes in an uncontended agent closes the cycle',
  async (reach) => {
    const { orders, billing, heard, verdicts } = await startShop({}, { reach });
    await billing.route('/rates', ['gate', 'rates']);
    await billing.route('/both', ['all', [orders.call('/order')], [billing.call('/rates')]]);
    await orders.route('/checkout', ['lock', 'db', billing.call('/both')]);
    void orders.get('/checkout');
    await Promise.all([orders.queued('db'), billing.reached('rates')]);
    expect(await verdicts()).toEqual([]);
    await billing.open('rates');
    expect((await until(() => heard.deadlock[0])).verdict).toBe('confirmed');
  },
);

test('hundreds of requests piling up are one incident, and are only counted', async () => {
  const { coordinator, orders, billing, heard } = await startShop();
  await orders.route('/checkout', ['lock', 'db', billing.call('/charge')]);
  for (let request = 0; request < 300; request++) void orders.get('/checkout');
  await orders.queued('db', 300);
  const { id } = await until(() => heard.deadlock[0]);
  const open = await coordinator.check();
  expect(open).toMatchObject([{ id, verdict: 'confirmed', blockedBehind: 299 }]);
  expect(open[0]!.tasks.length).toBeLessThanOrEqual(4);
  expect(heard.deadlock).toHaveLength(1);
});

test('two separate deadlocks are two incidents', async () => {
  const { coordinator, orders, billing, heard } = await startShop();
  await orders.route('/checkout', ['lock', 'db', billing.call('/charge')]);
  await billing.route('/invoice', ['lock', 'db']);
  await orders.route('/cancel', billing.call('/invoice'));
  await billing.route('/refund', ['lock', 'db', orders.call('/cancel')]);
  void orders.get('/checkout');
  void billing.get('/refund');
  await until(() => heard.deadlock.length >= 2);
  const open = await coordinator.check();
  expect(open.map((i) => i.resources.map((r) => r.service)).sort()).toEqual([
    ['billing'],
    ['orders'],
  ]);
  expect(heard.deadlock.map((i) => i.verdict)).toEqual(['confirmed', 'confirmed']);
});

test('a deadlock that a timeout ends is reported, then resolved', async () => {
  const { coordinator, orders, billing, heard } = await startShop();
  await orders.route('/checkout', ['lock', 'db', billing.call('/charge', { timeoutMs: 2500 })]);
  expect(await orders.get('/checkout')).toBe(500);
  const resolved = await until(() => heard.resolved[0]);
  expect(heard.deadlock).toMatchObject([{ id: resolved.id, verdict: 'confirmed' }]);
  expect(resolved.resolution).toBe('cleared');
  expect(await coordinator.check()).toEqual([]);
  await until(async () => (await billing.state()).heard.some((h) => h.event === 'resolved'));
});

test('replicas that share the name of a lock deadlock only on their own locks', async () => {
  const { orders, start, heard, verdicts } = await startShop();
  const replica = await start('orders');
  await replica.route('/order', ['lock', 'db']);
  await orders.route('/sync', ['lock', 'db', replica.call('/order')]);
  await replica.route('/sync', ['lock', 'db', ['gate', 'held'], orders.call('/order')]);
  void replica.get('/sync');
  await replica.reached('held');
  void orders.get('/sync');
  await replica.queued('db');
  expect(await verdicts()).toEqual([]);
  await replica.open('held');
  const incident = await until(() => heard.deadlock[0]);
  expect(incident).toMatchObject({ verdict: 'confirmed', services: ['orders'] });
  expect(new Set(incident.resources.map((resource) => resource.instance)).size).toBe(2);
});

import { expect, test } from 'vitest';
import { startShop } from './cross-service-scene.js';

test('a call cycle with no bounded resource is no deadlock', async () => {
  const { orders, billing, verdicts } = await startShop();
  await orders.route('/slow', ['gate', 'slow']);
  await billing.route('/back', orders.call('/slow'));
  await orders.route('/checkout', billing.call('/back'));
  const answer = orders.get('/checkout');
  await orders.reached('slow');
  expect(await verdicts()).toEqual([]);
  await orders.open('slow');
  expect(await answer).toBe(200);
});

test('a spare slot, even one that is busy, is no deadlock', async () => {
  const { orders, billing, verdicts } = await startShop({ locks: { db: 2 } });
  await orders.route('/report', ['lock', 'db', ['gate', 'busy']]);
  await orders.route('/checkout', ['lock', 'db', billing.call('/charge')]);
  expect(await orders.get('/checkout')).toBe(200);
  void orders.get('/report');
  await orders.reached('busy');
  const answer = orders.get('/checkout');
  await orders.queued('db');
  expect(await verdicts()).toEqual([]);
  await orders.open('busy');
  expect(await answer).toBe(200);
});

test('a call back to a second replica is no deadlock', async () => {
  const { orders, billing, start, verdicts } = await startShop();
  const replica = await start('orders');
  await replica.route('/order', ['lock', 'db', ['gate', 'busy']]);
  await billing.route('/back', replica.call('/order'));
  await orders.route('/checkout', ['lock', 'db', billing.call('/back')]);
  const answers = [replica.get('/order')];
  await replica.reached('busy');
  answers.push(orders.get('/checkout'), orders.get('/checkout'));
  await Promise.all([orders.queued('db'), replica.queued('db')]);
  expect(await verdicts()).toEqual([]);
  await replica.open('busy');
  expect(await Promise.all(answers)).toEqual([200, 200, 200]);
});

test('edges that never existed at the same time are no deadlock', async () => {
  const { orders, billing, verdicts } = await startShop();
  const answers: Promise<number>[] = [];
  for (const [from, to] of [
    [orders, billing],
    [billing, orders],
  ] as const) {
    await to.route('/busy', ['lock', 'db', ['gate', 'busy']]);
    await to.route('/take', ['lock', 'db']);
    await from.route('/cross', ['lock', 'db', to.call('/take')]);
    answers.push(to.get('/busy'));
    await to.reached('busy');
    answers.push(from.get('/cross'), from.get('/cross'));
    await Promise.all([to.queued('db'), from.queued('db')]);
    expect(await verdicts()).toEqual([]);
    await to.open('busy');
    expect(new Set(await Promise.all(answers))).toEqual(new Set([200]));
  }
});

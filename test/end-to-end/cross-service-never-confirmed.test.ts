import { expect, test } from 'vitest';
import { startShop } from './cross-service-scene.js';
import type { Step } from './scripted-services.js';

const held: Step = ['gate', 'held'];

test.each<[string, (charge: Step) => Step[]]>([
  ['a fire-and-forget call inside a lock', (charge) => [['start', 'charge', charge], held]],
  ['a race on a call', (charge) => [['race', [charge], [held]]]],
])('%s is never confirmed', async (_, inside) => {
  const { orders, billing, verdicts } = await startShop();
  await orders.route('/checkout', ['lock', 'db', ...inside(billing.call('/charge'))]);
  const answer = orders.get('/checkout');
  await orders.queued('db');
  expect(await verdicts()).not.toContain('confirmed');
  await orders.open('held');
  expect(await answer).toBe(200);
});

test('a call that one task starts and another awaits is never confirmed', async () => {
  const { orders, billing, verdicts } = await startShop({ client: 'fetch' });
  await orders.route('/checkout', ['lock', 'db', ['start', 'c', billing.call('/charge')], held]);
  await orders.route('/receipt', ['all', [['join', 'c']], [['barrier', 'joined', 1]]]);
  const answers = [orders.get('/checkout')];
  await orders.queued('db');
  answers.push(orders.get('/receipt'));
  await orders.reached('joined');
  expect(await verdicts()).not.toContain('confirmed');
  await orders.open('held');
  expect(await Promise.all(answers)).toEqual([200, 200]);
});

test('a handler that has already answered holds nobody up', async () => {
  const { orders, billing, verdicts } = await startShop();
  await billing.route('/early', ['answer'], orders.call('/order'));
  await orders.route('/checkout', ['lock', 'db', billing.call('/early'), held]);
  const answer = orders.get('/checkout');
  await Promise.all([orders.queued('db'), orders.reached('held')]);
  expect(await verdicts()).toEqual([]);
  await orders.open('held');
  expect(await answer).toBe(200);
});

test.each([
  ['a look-alike request from someone else', {}],
  ['a request with the same forwarded id', { 'x-request-id': 'request-1' }],
])('%s is not taken for the call', async (_, headers) => {
  const { orders, billing, verdicts } = await startShop();
  await billing.route('/pay', ['turns', 'pay', [held], [orders.call('/order')]]);
  await orders.route('/checkout', ['lock', 'db', billing.call('/pay')]);
  const answers = [orders.get('/checkout', headers)];
  await billing.reached('held');
  answers.push(billing.get('/pay', headers));
  await orders.queued('db');
  expect(await verdicts()).toEqual([]);
  await billing.open('held');
  expect(await Promise.all(answers)).toEqual([200, 200]);
});

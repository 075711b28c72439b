import { expect, test } from 'vitest';
import { joined, startPair } from '../end-to-end/faults-scene.js';
import { messageFrom, until } from '../support/processes.js';
import { startCoordinator } from '../support/stillpoint.js';

test('an agent whose event loop is blocked longer than a wave waits has its deadlock reported', async () => {
  const { coordinator, heard } = await startCoordinator({ waveTimeoutMs: 300 });
  const { orders, billing } = await startPair(coordinator.url);
  await joined(coordinator.url, 'orders', 'billing');
  await orders.route('/gated', ['gate', 'go'], ['lock', 'db']);
  await billing.route('/relay', orders.call('/gated'));
  await orders.route('/slow', ['lock', 'db', billing.call('/relay')]);
  void orders.get('/slow');
  await orders.reached('go');
  orders.program.child.kill('SIGUSR2');
  await messageFrom(orders.program, (message) => message.blocking);
  await orders.open('go');
  const incident = await until(() => heard.deadlock[0], 'the deadlock', 90_000);
  expect(incident.verdict).toBe('confirmed');
});

// Real services, whose lines have stood for longer than `stallAfterMs` when a coordinator comes or goes.
import type { Incident } from 'stillpoint';
import { expect, test } from 'vitest';
import { freePort, sleep, until } from '../support/processes.js';
import { startCoordinator } from '../support/stillpoint.js';
import { heardBy, joined, startMember, startPair } from './faults-scene.js';
import type { Service } from './scripted-services.js';

const AGENT = { stallAfterMs: 200 };
const first = (service: Service, event: string): Promise<Incident> =>
  until(async () => (await heardBy(service, event))[0], `a ${event} event`);

test('a deadlock that is known is not reported as a stall across a restart', async () => {
  const port = await freePort();
  const before = await startCoordinator({ port });
  const { orders, billing } = await startPair(before.coordinator.url, AGENT);
  await joined(before.coordinator.url, 'orders', 'billing');
  void orders.get('/checkout');
  const { id } = await first(orders, 'deadlock');
  await sleep(AGENT.stallAfterMs);
  await before.coordinator.close();
  // This is long enough for the embedded coordinator to give up waiting for the real one.
  await sleep(3500);
  const { coordinator, heard } = await startCoordinator({ port });
  await until(() => heard.deadlock[0]);
  expect((await coordinator.check()).map((incident) => incident.id)).toEqual([id]);
  for (const service of [orders, billing]) expect(await heardBy(service, 'stall')).toEqual([]);
});

test('stalls that agents found alone are withdrawn, in the deadlock and behind it', async () => {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const [{ orders }, gateway] = await Promise.all([
    startPair(url, AGENT),
    startMember(url, 'gateway', AGENT),
  ]);
  await gateway.route('/buy', ['lock', 'local', orders.call('/order')]);
  void orders.get('/checkout');
  await orders.queued('db');
  for (const _ of [1, 2]) void gateway.get('/buy');
  const stalls = await Promise.all([first(orders, 'stall'), first(gateway, 'stall')]);

  const { coordinator, heard } = await startCoordinator({ port });
  const { id } = await until(() => heard.deadlock[0]);
  const endings = await Promise.all([first(orders, 'resolved'), first(gateway, 'resolved')]);
  expect(endings).toMatchObject(
    stalls.map((stall) => ({ id: stall.id, detectedAt: stall.detectedAt, supersededBy: id })),
  );
  expect((await coordinator.check()).map(({ kind }) => kind)).toEqual(['deadlock']);
});

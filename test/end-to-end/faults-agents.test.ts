import { expect, test } from 'vitest';
import { until } from '../support/processes.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';
import { cancel, joined, startLoad, startMember, startPair } from './faults-scene.js';

test('a frozen agent hides no deadlock elsewhere, never passes for idle, and comes back', async () => {
  const { coordinator, heard } = await startCoordinator();
  const [{ orders }, mail] = await Promise.all([
    startPair(coordinator.url),
    startMember(coordinator.url, 'mail'),
  ]);
  await mail.route('/local', ['lock', 'local', ['lock', 'local']]);
  await joined(coordinator.url, 'orders', 'billing', 'mail');
  await coordinator.drained();

  mail.program.child.kill('SIGSTOP');
  const began = performance.now();
  const checkout = orders.get('/checkout');
  expect((await until(() => heard.deadlock[0])).verdict).toBe('confirmed');
  console.info(`Confirmed beside a frozen agent in ${Math.round(performance.now() - began)} ms`);
  cancel(orders, 'db');
  await checkout;

  let reasons: string[] = [];
  let drained = false;
  const draining = coordinator
    .drained({ onProgress: (now) => (reasons = now) })
    .then(() => (drained = true));
  await until(() => reasons.length === 1 && reasons[0]!.includes('mail'));
  const partial = await coordinator.snapshot({ timeoutMs: 1000 });
  expect(partial.instances.map(({ service }) => service).sort()).toEqual(['billing', 'orders']);
  expect(partial.missing).toContainEqual(
    expect.objectContaining({ kind: 'agent', name: expect.stringContaining('mail') }),
  );
  expect(drained).toBe(false);

  mail.program.child.kill('SIGCONT');
  await draining;
  expect((await coordinator.snapshot()).instances).toHaveLength(3);
  void mail.get('/local');
  expect((await until(() => heard.deadlock[1])).services).toEqual(['mail']);
});

test('agents that join, leave and crash during waves cause no finding and hide none', async () => {
  const { coordinator, heard } = await startCoordinator();
  const { orders } = await startPair(coordinator.url);
  const load = startLoad(orders);
  for (let round = 0; round < 3; round++) {
    const doomed = await startMember(coordinator.url, `doomed ${round}`);
    await joined(coordinator.url, `doomed ${round}`);
    // Frozen first, so that a wave is sure to be waiting for it when it dies.
    doomed.program.child.kill('SIGSTOP');
    const checking = coordinator.check();
    const checkout = orders.get('/checkout');
    const { agent } = startAgent({ service: 'visitor', coordinator: coordinator.url });
    await agent.ready;
    doomed.program.child.kill('SIGKILL');
    await Promise.all([coordinator.check(), checking, agent.close()]);
    await until(() => heard.deadlock[round]);
    cancel(orders, 'db');
    await checkout;
    await until(() => heard.resolved[round]);
  }
  expect(await load.stop()).toEqual(new Set([200]));
  expect(
    heard.deadlock.map(({ verdict, resources }) => `${verdict} ${resources[0]!.name}`),
  ).toEqual(Array(3).fill('confirmed db'));
});

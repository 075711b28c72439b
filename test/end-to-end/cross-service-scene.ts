import { sleep } from '../support/processes.js';
import { startCoordinator } from '../support/stillpoint.js';
import { type ServiceOptions, SUSPECT_AFTER_MS, startService } from './scripted-services.js';

/** Orders and billing, with the routes that the call back to orders takes. */
export async function startShop(
  options: ServiceOptions = {},
  coordinatorOptions: Parameters<typeof startCoordinator>[0] = {},
) {
  // A slow agent must not drop out of a wave, or silence would prove nothing.
  const { coordinator, heard } = await startCoordinator({
    waveTimeoutMs: 10_000,
    ...coordinatorOptions,
  });
  const start = (name: string) =>
    startService(coordinator.url, name, { locks: { db: 1 }, ...options });
  const [orders, billing] = await Promise.all([start('orders'), start('billing')]);
  await orders.route('/order', ['lock', 'db']);
  await billing.route('/charge', orders.call('/order'));
  /** Every verdict so far, once a suspicion has had time to be raised. */
  const verdicts = async () => {
    await coordinator.check();
    await sleep(SUSPECT_AFTER_MS * 2);
    await coordinator.check();
    return heard.deadlock.map((incident) => incident.verdict);
  };
  return { coordinator, heard, orders, billing, start, verdicts };
}

// Three services, at default settings, that can be led into a deadlock again and again.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { startFixture } from './support.mjs';

async function startService(service, coordinator, locks) {
  const { ready, ask, stop } = await startFixture(
    '../../end-to-end/fixtures/scripted-service.mjs',
    [JSON.stringify({ agent: { service, coordinator }, locks })],
  );
  return {
    url: ready.url,
    ask: async (command, ...args) => (await ask({ command, args })).result,
    stop,
  };
}

/** Gives the milliseconds from the request that closes the cycle to the confirmed report, round by round. */
export async function timeCycles(coordinator, address, rounds) {
  const next = async (event) =>
    (await once(coordinator, event, { signal: AbortSignal.timeout(20_000) }))[0];
  const services = await Promise.all([
    startService('orders', address, { db: 1 }),
    startService('billing', address),
    startService('stock', address),
  ]);
  const [orders, billing, stock] = services;

  async function measure(path) {
    await orders.ask('route', path, [['lock', 'db', ['call', billing.url + path]]]);
    await billing.ask('route', path, [['call', stock.url + path]]);
    await stock.ask('route', path, [
      ['gate', path],
      ['call', `${orders.url}/order`],
    ]);
    const answer = fetch(orders.url + path).then((response) => response.text());
    while (!(await stock.ask('state')).arrived[path]) await sleep(1);
    // Rounds stay apart, so that none rides on an evaluation that the last one started.
    await coordinator.check();
    await sleep(50);

    const began = performance.now();
    const [incident] = await Promise.all([next('deadlock'), stock.ask('open', path)]);
    const elapsed = performance.now() - began;
    if (incident.verdict !== 'confirmed' || incident.services.length !== 3) {
      throw new Error(
        `Expected a confirmed deadlock of three services: ${JSON.stringify(incident)}`,
      );
    }
    await Promise.all([next('resolved'), orders.ask('cancel', 'db'), answer]);
    return elapsed;
  }

  try {
    await orders.ask('route', '/order', [['lock', 'db']]);
    const times = [];
    for (let round = 0; round < rounds; round++) times.push(await measure(`/${round}`));
    return times;
  } finally {
    await Promise.all(services.map((service) => service.stop()));
  }
}

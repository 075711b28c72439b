// From the request that closes a cycle of three services to the confirmed report, at default settings.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { createCoordinator } from 'stillpoint/coordinator';

const ROUNDS = 200;
const fixture = new URL('../end-to-end/fixtures/scripted-service.mjs', import.meta.url);
const coordinator = await createCoordinator({ port: 0 });
const children = [];
const next = async (emitter, event) =>
  (await once(emitter, event, { signal: AbortSignal.timeout(20_000) }))[0];

async function start(service, locks) {
  const agent = { service, coordinator: coordinator.url };
  const child = fork(fixture, [JSON.stringify({ agent, locks })]);
  children.push(child);
  const { url } = await next(child, 'message');
  const ask = async (command, ...args) => {
    child.send({ command, args });
    return (await next(child, 'message')).result;
  };
  return { url, ask };
}

/** Builds the cycle up to its last request, times that one, and then undoes the deadlock. */
async function measure([orders, billing, stock], round) {
  const path = `/${round}`;
  await orders.ask('route', path, [['lock', 'db', ['call', billing.url + path]]]);
  await billing.ask('route', path, [['call', stock.url + path]]);
  await stock.ask('route', path, [
    ['gate', path],
    ['call', `${orders.url}/order`],
  ]);
  const answer = fetch(orders.url + path).then((response) => response.text());
  while (!(await stock.ask('state')).arrived[path]) await sleep(1);
  // Rounds stay apart, so that none rides on an evaluation that the last one started.
  await sleep(50);

  const began = performance.now();
  const [incident] = await Promise.all([next(coordinator, 'deadlock'), stock.ask('open', path)]);
  const elapsed = performance.now() - began;
  if (incident.verdict !== 'confirmed' || incident.services.length !== 3) {
    throw new Error(`Expected a confirmed deadlock of three services: ${JSON.stringify(incident)}`);
  }
  await Promise.all([next(coordinator, 'resolved'), orders.ask('cancel', 'db'), answer]);
  return elapsed;
}

try {
  const services = await Promise.all([
    start('orders', { db: 1 }),
    start('billing'),
    start('stock'),
  ]);
  await services[0].ask('route', '/order', [['lock', 'db']]);
  const times = [];
  for (let round = 0; round < ROUNDS; round++) times.push(await measure(services, round));
  times.sort((a, b) => a - b);
  const at = (share) => `${times[Math.ceil(share * ROUNDS) - 1].toFixed(1)} ms`;
  console.log(
    `Closing request to confirmed report, ${ROUNDS} rounds: median ${at(0.5)}, p99 ${at(0.99)}, max ${at(1)}`,
  );
} finally {
  for (const child of children) child.kill();
  await coordinator.close();
}

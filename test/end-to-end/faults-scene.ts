import { fileURLToPath } from 'node:url';
import type { Incident } from 'stillpoint';
import { onTestFinished, vi } from 'vitest';
import { messageFrom, sleep, startProgram, until } from '../support/processes.js';
import { type Service, type ServiceOptions, startService } from './scripted-services.js';

const fixture = (name: string) =>
  fileURLToPath(new URL(`fixtures/faults/${name}`, import.meta.url));

export async function startCoordinatorProcess(port = 0) {
  const program = startProgram(fixture('coordinator.mjs'), { args: [String(port)] });
  const { url } = await messageFrom(program, (message) => message.url);
  return {
    url: url as string,
    signal: (signal: NodeJS.Signals) => program.child.kill(signal),
    kill: () => program.child.kill('SIGKILL') && program.exited,
    heard: (event: string): Incident[] =>
      program.messages.filter((m) => m.event === event).map((m) => m.incident),
  };
}

/** A scripted service with the locks `db`, `local` and `busy`. It does not wait to join. */
export function startMember(url: string, name: string, agent: ServiceOptions['agent'] = {}) {
  vi.stubEnv('NODE_OPTIONS', `--require ${JSON.stringify(fixture('preload.cjs'))}`);
  const starting = startService(url, name, { locks: { db: 1, local: 1, busy: 2 }, agent });
  vi.unstubAllEnvs();
  return starting;
}

/** `/checkout` on orders deadlocks across both, and `/local` inside orders. `/work` is healthy. */
export async function startPair(url: string, agent: ServiceOptions['agent'] = {}) {
  const [orders, billing] = await Promise.all([
    startMember(url, 'orders', agent),
    startMember(url, 'billing', agent),
  ]);
  await orders.route('/order', ['lock', 'db']);
  await billing.route('/charge', orders.call('/order'));
  await orders.route('/checkout', ['lock', 'db', billing.call('/charge')]);
  await orders.route('/local', ['lock', 'local', ['lock', 'local']]);
  await billing.route('/price', ['sleep', 15]);
  await orders.route('/work', ['lock', 'busy', billing.call('/price')]);
  return { orders, billing };
}

export function joined(url: string, ...services: string[]) {
  return until(async () => {
    const listed = await (await fetch(`${url}/v1/agents`)).text();
    return services.every((service) => listed.includes(`"${service}"`));
  }, `${services} to join`);
}

export async function heardBy(service: Service, event: string) {
  const { heard } = await service.state();
  return heard.filter((entry) => entry.event === event).map((entry) => entry.incident);
}

/** Frees a lock's line, which ends a deadlock over it. */
export function cancel(service: Service, lock: string) {
  service.program.child.send({ id: 0, command: 'cancel', args: [lock] });
}

/** Four clients ask for `/work` until they are stopped or the test ends. */
export function startLoad(service: Service) {
  const statuses: number[] = [];
  let running = true;
  const clients = Array.from({ length: 4 }, async () => {
    for (; running; await sleep(5)) statuses.push(await service.get('/work'));
  });
  onTestFinished(() => {
    running = false;
  });
  return {
    async goesOn() {
      const target = statuses.length + 10;
      await until(() => statuses.length >= target, 'the load to go on');
    },
    async stop() {
      running = false;
      await Promise.all(clients);
      return new Set(statuses);
    },
  };
}

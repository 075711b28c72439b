import { fileURLToPath } from 'node:url';
import { type AgentOptions, formatIncident, type Inspection } from 'stillpoint';
import { expect, test } from 'vitest';
import { createTable } from '../adapters/pg-support.js';
import { messageFrom, startProgram, until } from '../support/processes.js';
import { needs } from '../support/servers.js';
import { lineOf, startCoordinator } from '../support/stillpoint.js';

const FIXTURE = fileURLToPath(new URL('fixtures/postgres-callback-service.mjs', import.meta.url));
const at = (tag: string) => `postgres-callback-service.mjs:${lineOf(FIXTURE, tag)}`;
const STALLS = { orders: { stallAfterMs: 2000 } };
const NOTHING = { deadlock: [], leak: [], stall: [], resolved: [] };

/** orders has a pool of `max`. billing's handlers wait for `open`. */
async function startServices(
  max: number,
  options: Partial<Record<'orders' | 'billing', AgentOptions>> = {},
  client = 'axios',
) {
  const { url: connection } = await createTable();
  const { coordinator, heard } = await startCoordinator();
  async function start(own: AgentOptions) {
    const settings = { coordinator: coordinator.url, connection, max, client, ...own };
    const program = startProgram(FIXTURE, { args: [JSON.stringify(settings)] });
    const { url } = await messageFrom(program);
    let asked = 0;
    function ask(message = {}): Promise<Inspection> {
      const id = ++asked;
      program.child.send({ id, ...message });
      return messageFrom(program, (reply) => reply.id === id);
    }
    return { program, url, ask };
  }
  const [orders, billing] = await Promise.all([
    start({ service: 'orders', ...options.orders }),
    start({ service: 'billing', ...options.billing }),
  ]);
  await Promise.all([orders.ask({ peer: billing.url }), billing.ask({ peer: orders.url })]);

  /** Resolves once every checkout is in billing or in line. A response is undefined if cut off. */
  async function checkOut(route: string, count: number) {
    const responses = Array.from({ length: count }, () =>
      fetch(`${orders.url}/checkout/${route}`).catch(() => undefined),
    );
    const admitted = Math.min(count, max);
    await until(async () => (await billing.ask()).tasks.length === admitted);
    await until(async () =>
      (await orders.ask()).resources.some((r) => r.name === 'db' && r.waiters === count - admitted),
    );
    return {
      responses,
      statuses: async () => (await Promise.all(responses)).map((r) => r?.status),
    };
  }
  return {
    coordinator,
    heard,
    orders,
    billing,
    checkOut,
    open: () => billing.program.child.send('open'),
  };
}

(await needs('postgres'))('a pool held across a call to another process', () => {
  test('filled by callers whose callee calls back for a connection, it is confirmed', async () => {
    const { coordinator, heard, checkOut, open } = await startServices(2);
    await checkOut('charge', 3);
    expect(await coordinator.check()).toEqual([]);
    open();
    const incident = await until(() => heard.deadlock[0]);
    expect(incident).toMatchObject({
      verdict: 'confirmed',
      resources: [{ service: 'orders', name: 'db', capacity: 2, held: 2 }],
      blockedBehind: 1,
    });
    expect(incident.services.toSorted()).toEqual(['billing', 'orders']);
    for (const tag of ['calls billing', 'calls back', 'needs a connection']) {
      expect(formatIncident(incident)).toContain(at(tag));
    }
  });

  test('with one connection to spare, it is nothing', async () => {
    const { coordinator, heard, checkOut, open } = await startServices(3);
    const { statuses } = await checkOut('charge', 2);
    open();
    expect(await statuses()).toEqual([200, 200]);
    expect(await coordinator.check()).toEqual([]);
    expect(heard).toEqual(NOTHING);
  });

  test('a stall shows the handler that its holder waits for', async () => {
    const { heard, checkOut, open } = await startServices(1, STALLS);
    const { statuses } = await checkOut('slow', 2);
    const incident = await until(() => heard.stall[0]);
    expect(formatIncident(incident)).toMatch(/waits for billing GET \/slow/);
    expect(formatIncident(incident)).toContain(at('calls billing'));
    open();
    expect(await statuses()).toEqual([200, 200]);
    expect(await until(() => heard.resolved[0])).toMatchObject({ id: incident.id });
    expect(heard.deadlock).toEqual([]);
  });

  test('a line that keeps moving for longer than that is no stall', async () => {
    const { coordinator, heard, orders, checkOut, open } = await startServices(1, STALLS);
    const { statuses } = await checkOut('slow', 2);
    open();
    const deadline = Date.now() + STALLS.orders.stallAfterMs + 500;
    async function caller() {
      while (Date.now() < deadline) {
        expect((await fetch(`${orders.url}/checkout/slow`)).status).toBe(200);
      }
    }
    await Promise.all(Array.from({ length: 8 }, caller));
    expect(await statuses()).toEqual([200, 200]);
    expect(await coordinator.check()).toEqual([]);
    expect(heard).toEqual(NOTHING);
  });

  test.each(['axios', 'fetch', 'http'])(
    'breaking a call of %s closes its socket',
    async (client) => {
      const { heard, orders } = await startServices(1, { billing: { break: 'suspected' } }, client);
      fetch(`${orders.url}/checkout/forward`).catch(() => {});
      expect((await until(() => heard.resolved[0])).resolution).toBe('broken');
      await messageFrom(orders.program, ({ closed }) => closed);
    },
  );
});

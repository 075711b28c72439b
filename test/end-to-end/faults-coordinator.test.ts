import { expect, test } from 'vitest';
import { freePort, until } from '../support/processes.js';
import {
  cancel,
  heardBy,
  joined,
  startCoordinatorProcess,
  startLoad,
  startPair,
} from './faults-scene.js';
import type { Service } from './scripted-services.js';

const ids = (incidents: { id: string }[]) => incidents.map((incident) => incident.id);
const nth = (service: Service, event: string, index: number) =>
  until(async () => (await heardBy(service, event))[index], `${event} number ${index + 1}`);

test('an absent, frozen, killed and restarted coordinator costs no request and no incident', async () => {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const { orders, billing } = await startPair(url);
  const load = startLoad(orders);

  void orders.get('/local');
  const whileAbsent = await nth(orders, 'deadlock', 0);
  await load.goesOn();
  const first = await startCoordinatorProcess(port);
  await until(() => first.heard('deadlock')[0]);
  cancel(orders, 'local');
  await nth(orders, 'resolved', 0);
  await joined(url, 'orders', 'billing');

  first.signal('SIGSTOP');
  void orders.get('/local');
  await load.goesOn();
  const whileFrozen = await nth(orders, 'deadlock', 1);
  first.signal('SIGCONT');
  await until(() => first.heard('deadlock')[1]);
  cancel(orders, 'local');
  await nth(orders, 'resolved', 1);

  void orders.get('/checkout');
  const across = await nth(billing, 'deadlock', 0);
  await until(() => first.heard('deadlock')[2]);
  await first.kill();
  await load.goesOn();
  const second = await startCoordinatorProcess(port);
  await until(() => second.heard('deadlock')[0]);
  expect(await heardBy(billing, 'resolved')).toEqual([]);
  cancel(orders, 'db');
  await until(() => second.heard('resolved')[0]);
  await Promise.all([nth(orders, 'resolved', 2), nth(billing, 'resolved', 0)]);

  expect(await load.stop()).toEqual(new Set([200]));
  const all = [whileAbsent, whileFrozen, across];
  expect(all.map(({ verdict }) => verdict)).toEqual(['confirmed', 'confirmed', 'confirmed']);
  expect(ids(first.heard('deadlock'))).toEqual(ids(all));
  for (const event of ['deadlock', 'resolved']) {
    expect(ids(second.heard(event))).toEqual([across.id]);
    expect(ids(await heardBy(orders, event))).toEqual(ids(all));
    expect(ids(await heardBy(billing, event))).toEqual([across.id]);
  }
}, 60_000);

async function startBoth(mode: 'never' | 'confirmed') {
  const both = await Promise.all([startCoordinatorProcess(), startCoordinatorProcess()]);
  const coordinator = both.map(({ url }) => url);
  const pair = await startPair(both[0].url, { coordinator, break: mode });
  for (const url of coordinator) await joined(url, 'orders', 'billing');
  return { both, ...pair };
}

test('two coordinators give a deadlock one id, and an agent hears it once', async () => {
  const { both, orders, billing } = await startBoth('never');
  void orders.get('/checkout');
  const [a, b] = await Promise.all(both.map((one) => until(() => one.heard('deadlock')[0])));
  expect(b!.id).toBe(a!.id);
  await both[0].kill();
  cancel(orders, 'db');
  await until(() => both[1].heard('resolved')[0]);
  for (const service of [orders, billing]) {
    await nth(service, 'resolved', 0);
    expect(ids(await heardBy(service, 'deadlock'))).toEqual([a!.id]);
  }
});

test.each([0, 1] as const)(
  'two coordinators fail one task, also once number %i is dead',
  async (dying) => {
    const { both, orders, billing } = await startBoth('confirmed');
    const rounds = 8;
    for (let round = 0; round < rounds; round++) {
      if (round === rounds - 2) await both[dying].kill();
      const meet = ['barrier', `round ${round}`, 2];
      await billing.route(`/db${round}`, orders.call('/order'));
      await orders.route(`/a${round}`, ['lock', 'db', meet, ['lock', 'local']]);
      await orders.route(`/b${round}`, ['lock', 'local', meet, billing.call(`/db${round}`)]);
      const statuses = await Promise.all([orders.get(`/a${round}`), orders.get(`/b${round}`)]);
      expect(statuses.sort()).toEqual([200, 500]);
      await Promise.all([nth(orders, 'resolved', round), nth(billing, 'resolved', round)]);
    }
    const heard = await heardBy(orders, 'deadlock');
    expect(heard).toHaveLength(rounds);
    expect(ids(await heardBy(billing, 'deadlock'))).toEqual(ids(heard));
    // The slower one may find a deadlock already broken, so it need not raise them all.
    const victims = new Map(heard.map(({ id, victim }) => [id, victim]));
    for (const { id, victim } of both.flatMap((one) => one.heard('deadlock'))) {
      expect(victim).toBeDefined();
      expect(victim).toBe(victims.get(id));
    }
  },
);

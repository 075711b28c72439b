// What only a fleet does: scouting, second waves to a few, and joins that share an evaluation.
import { expect, test } from 'vitest';
import { callInCircle } from './circle.js';
import { Cluster } from './cluster.js';
import { runDeadlockSchedule } from './deadlock-schedule.js';
import { forSeeds, Random } from './random.js';

function startFleet() {
  const options = { topology: 'star', reach: 'all', algorithm: 'bounded', delayMs: 1 } as const;
  const cluster = new Cluster(new Random(1), { ...options, agents: 400 });
  cluster.clock.run(10_000);
  cluster.sent.length = 0;
  return cluster;
}

const found = (cluster: Cluster, ms: number) =>
  cluster.clock.run(ms, () => cluster.incidents.length > 0);
const CONFIRMED = [{ verdict: 'confirmed', services: ['p0', 'p1', 'p2'] }];

test('a deadlock of three services costs an idle agent one wave', () => {
  const cluster = startFleet();
  callInCircle(cluster);
  found(cluster, 1000);
  expect(cluster.incidents).toMatchObject(CONFIRMED);
  expect(cluster.sent.filter(({ to }) => to === 'p399')).toHaveLength(1);
});

test('a request names its calls, so a circle of three takes two evaluations', () => {
  const options = { topology: 'star', reach: 'all', algorithm: 'bounded', delayMs: 1 } as const;
  const cluster = new Cluster(new Random(1), { ...options, agents: 3 });
  cluster.clock.run(10_000);
  const before = cluster.initiator.evaluations;
  callInCircle(cluster);
  found(cluster, 1000);
  expect(cluster.incidents).toMatchObject(CONFIRMED);
  expect(cluster.initiator.evaluations - before).toBe(2);
});

test('the same calls with a slot to spare are no deadlock', () => {
  const cluster = startFleet();
  callInCircle(cluster, { capacity: 2 });
  cluster.initiator.check(() => {});
  expect(found(cluster, 10_000)).toBe(false);
});

test.each(['p7', 'nobody'])('calls that seem to go to %s are followed all the same', (address) => {
  const cluster = startFleet();
  callInCircle(cluster, { addressOf: () => address });
  found(cluster, 1000);
  expect(cluster.incidents).toMatchObject(CONFIRMED);
});

test('joins share evaluations, and do not hold up a deadlock', () => {
  const cluster = startFleet();
  const before = cluster.initiator.evaluations;
  for (let index = 0; index < 110; index++) {
    cluster.start(`late${index}`);
    cluster.clock.run(5);
  }
  expect(cluster.initiator.evaluations - before).toBeLessThan(8);
  const latest = cluster.initiator.evaluations;
  cluster.start('last');
  expect(cluster.clock.run(1000, () => cluster.initiator.evaluations > latest)).toBe(true);
  cluster.clock.run(10);
  callInCircle(cluster);
  // In simulated time, and half of the rest that has just begun.
  expect(found(cluster, 60)).toBe(true);
});

test.each([false, true])(
  'scouting gives no false and no missed deadlock (faults: %s)',
  { timeout: 120_000 },
  (faults) => {
    let incidents = 0;
    forSeeds(60, (seed) => {
      const overrides = { agents: 24, reach: 'all', algorithm: 'bounded', capacity: 1 } as const;
      const { cluster } = runDeadlockSchedule(seed, { ...overrides, requests: 30, faults });
      incidents += cluster.incidents.filter(({ services }) => services.length > 1).length;
    });
    expect(incidents).toBeGreaterThan(0);
  },
);

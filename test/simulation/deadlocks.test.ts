// The production core against an oracle that knows the true state.
import { describe, expect, test } from 'vitest';
import { groupBy } from '../../src/util/collections.js';
import { seeds } from '../support/slow.js';
import { runDeadlockSchedule } from './deadlock-schedule.js';
import { forSeeds } from './random.js';

test('random schedules give no false and no missed deadlock', { timeout: 180_000 }, () => {
  const seen = { confirmed: 0, suspected: 0, resolved: 0, acrossAgents: 0, healthy: 0 };
  forSeeds(seeds(2000), (seed) => {
    const { incidents } = runDeadlockSchedule(seed).cluster;
    if (incidents.length === 0) seen.healthy++;
    for (const incident of incidents) {
      seen[incident.resolvedAt ? 'resolved' : incident.verdict]++;
      if (incident.services.length > 1) seen.acrossAgents++;
    }
  });
  for (const [what, count] of Object.entries(seen))
    expect(count, what).toBeGreaterThan(seeds(2000) / 20);
});

test('ignoring the dirty bits makes the same schedules fail', { timeout: 180_000 }, () => {
  const broken = (seed: number) => runDeadlockSchedule(seed, { ignoreDirtyBits: true });
  expect(() => forSeeds(2000, broken)).toThrow(/Seed \d+: false deadlock/);
});

describe('control messages', () => {
  const evaluationsOf = (seed: number, overrides: object) => {
    const { cluster } = runDeadlockSchedule(seed, overrides);
    const counted = cluster.sent.filter((message) => message.type !== 'notice');
    return [...groupBy(counted, (message) => message.evaluation).values()];
  };

  test.each(['star', 'tree', 'ring'])('a %s takes at most 5(n-1) an evaluation', (topology) => {
    forSeeds(100, (seed) => {
      // The coordinator is one of the n processes.
      const agents = [1, 2, 3, 20][seed % 4]!;
      for (const messages of evaluationsOf(seed, {
        topology,
        agents,
        reach: 'all',
        algorithm: 'bounded',
      })) {
        expect(messages.length).toBeLessThanOrEqual(5 * agents);
      }
    });
  });

  test('reachable mode takes at most 4r, and leaves the other agents alone', () => {
    const reached: number[] = [];
    forSeeds(100, (seed) => {
      const overrides = {
        reach: 'reachable',
        topology: 'star',
        agents: 30,
        proxied: 0,
        algorithm: 'bounded',
      };
      // The first two evaluations greet the agents that have joined.
      for (const messages of evaluationsOf(seed, overrides).slice(2)) {
        const waves = messages.filter((message) => message.type !== 'request');
        const r = new Set(waves.flatMap((message) => message.to ?? [])).size;
        expect(waves.length).toBeLessThanOrEqual(4 * r);
        reached.push(r);
      }
    });
    expect(reached.length).toBeGreaterThan(100);
    expect(Math.max(...reached)).toBeLessThan(30);
  });

  test('there are none after joining while no resource is contended', () => {
    forSeeds(100, (seed) => {
      const { cluster } = runDeadlockSchedule(seed, {
        capacity: 10_000,
        suspicion: false,
        algorithm: 'bounded',
      });
      cluster.clock.run(60_000);
      expect(cluster.initiator.evaluations).toBeLessThanOrEqual(2);
      expect(cluster.sent.filter((message) => message.type === 'request')).toEqual([]);
    });
  });

  test('BasicLSPD keeps evaluating where BoundedLSPD falls silent', () => {
    const { cluster } = runDeadlockSchedule(1, {
      capacity: 10_000,
      suspicion: false,
      algorithm: 'basic',
    });
    cluster.clock.run(60_000);
    expect(cluster.initiator.evaluations).toBeGreaterThan(50);
  });
});

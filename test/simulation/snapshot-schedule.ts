import assert from 'node:assert/strict';
import { REJOIN_MS } from '../../src/detection/waves/roster.js';
import type { Snapshot, SnapshotSettings } from '../../src/protocol/snapshot.js';
import { Bank, MEANS, type Means, OPENING_BALANCE, totalOf } from './bank.js';
import { Cluster, type ClusterOptions } from './cluster.js';
import { injectFaults } from './faults.js';
import { Random } from './random.js';

type Overrides = Partial<ClusterOptions> &
  SnapshotSettings & { means?: Means[]; stepMs?: number; faults?: boolean; snapshots?: number };

/** Runs one seed: overlapping snapshots of a busy bank. Throws if a whole one does not add up. */
export function runSnapshotSchedule(seed: number, overrides: Overrides = {}) {
  const random = new Random(seed);
  const options = {
    agents: random.pick([1, 2, 3, 3]),
    topology: random.pick(['star', 'tree', 'ring'] as const),
    reach: 'all' as const,
    algorithm: 'bounded' as const,
    delayMs: random.pick([1, 10, 30]),
    stepMs: random.pick([10, 20]),
    means: random.times(1, 4, () => random.pick(MEANS)),
    cut: random.pick(['latest', 'earliest'] as const),
    snapshots: 2,
    paced: random.chance(0.5),
    ...overrides,
  };
  const cluster = new Cluster(random, options);
  const bank = new Bank(cluster, options);
  const snapshots: Snapshot[] = [];
  cluster.clock.run(1000);
  const stopAt = cluster.clock.now() + 150;
  bank.run(() => snapshots.length === options.snapshots || cluster.clock.now() > stopAt);
  cluster.sent.length = 0;
  const faults = options.faults ? injectFaults(cluster, 100, {}) : undefined;
  let interrupted = 0;
  const failed = (error: Error) => {
    assert(faults, error);
    interrupted++;
  };
  for (let count = 0; count < options.snapshots; count++) {
    cluster.clock.after(random.int(0, 60), () => {
      const { cut, phases } = options;
      cluster.initiator.snapshot({ cut, phases }, (snapshot) => snapshots.push(snapshot), failed);
    });
  }
  assert(
    cluster.clock.run(60_000, () => snapshots.length + interrupted === options.snapshots),
    'a snapshot never ended',
  );
  for (const snapshot of snapshots) {
    if (snapshot.missing.length > 0 || snapshot.statesOnly) continue;
    // Once an agent is known to be dead, its money is rightly gone.
    if (faults?.crashes && Date.parse(snapshot.takenAt) > 1000 + REJOIN_MS) continue;
    assert.equal(
      totalOf(snapshot),
      options.agents * OPENING_BALANCE,
      `wrong snapshot over ${options.means}`,
    );
  }
  return { cluster, snapshots };
}

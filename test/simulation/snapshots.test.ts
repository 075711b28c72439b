// The production recorder, waves and solver, on a bank whose total is known.
import { expect, test } from 'vitest';
import { MEANS } from './bank.js';
import { forSeeds } from './random.js';
import { runSnapshotSchedule } from './snapshot-schedule.js';

test.each([...MEANS.map((means) => [[means]]), [undefined]])(
  'snapshots add up over %s',
  (means: any) => {
    const all: any[] = [];
    forSeeds(150, (seed) => all.push(...runSnapshotSchedule(seed, means && { means }).snapshots));
    const whole = all.filter((snapshot) => snapshot.missing.length === 0);
    expect(whole.length / all.length).toBeGreaterThan(0.9);
    expect(whole.filter((snapshot) => snapshot.inTransit.length > 0).length).toBeGreaterThan(30);
  },
);

test.each([
  [3, 6],
  [2, 4],
] as const)('%i phases take %i(n-1) control messages, and leave no recording', (phases, factor) => {
  let atFirstTry = 0;
  forSeeds(40, (seed) => {
    const agents = [1, 3, 12][seed % 3]!;
    const topology = seed % 2 ? 'star' : 'tree';
    const { cluster } = runSnapshotSchedule(seed, {
      agents,
      topology,
      phases,
      means: ['fifo'],
      snapshots: 1,
      stepMs: 10,
      paced: false,
    });
    // A lane whose first message is still on its way makes the snapshot start again.
    const attempts = new Set(cluster.sent.flatMap(({ watch }) => watch ?? [])).size;
    if (attempts === 1) atFirstTry++;
    expect(cluster.sent).toHaveLength(factor * agents * attempts);
    for (const { ledger } of cluster.agents.values()) expect(ledger.recorders.size).toBe(0);
  });
  expect(atFirstTry).toBeGreaterThan(30);
});

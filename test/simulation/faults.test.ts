// Lost connections, freezes, crashes, restarts and two initiators. Each schedule checks itself.
import { expect, test } from 'vitest';
import { runDeadlockSchedule } from './deadlock-schedule.js';
import { runPredicateSchedule } from './predicate-schedule.js';
import { forSeeds } from './random.js';
import { runSnapshotSchedule } from './snapshot-schedule.js';

const faults = true;
const slow = { timeout: 180_000 };

test('no deadlock is false, and each standing one is found once faults stop', slow, () => {
  let incidents = 0;
  forSeeds(600, (seed) => {
    incidents += runDeadlockSchedule(seed, { faults }).cluster.incidents.length;
  });
  expect(incidents).toBeGreaterThan(500);
});

test('drained is never early', slow, () => {
  let found = 0;
  forSeeds(600, (seed) => {
    found += Number(runPredicateSchedule(seed, 'termination', { faults }).found);
  });
  expect(found).toBeGreaterThan(300);
});

test('a snapshot is right, or says what is missing', slow, () => {
  const counts = { whole: 0, missing: 0 };
  forSeeds(600, (seed) => {
    for (const { missing } of runSnapshotSchedule(seed, { faults }).snapshots) {
      counts[missing.length > 0 ? 'missing' : 'whole']++;
    }
  });
  expect(Math.min(counts.whole, counts.missing)).toBeGreaterThan(100);
});

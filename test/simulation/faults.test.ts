// Lost connections, freezes, crashes, restarts and two initiators. Each schedule checks itself.
import { expect, test } from 'vitest';
import { seeds } from '../support/slow.js';
import { runDeadlockSchedule } from './deadlock-schedule.js';
import { runPredicateSchedule } from './predicate-schedule.js';
import { forSeeds } from './random.js';
import { runSnapshotSchedule } from './snapshot-schedule.js';

const faults = true;
const count = seeds(600);
const slow = { timeout: 180_000 };

test('no deadlock is false, and each standing one is found once faults stop', slow, () => {
  let incidents = 0;
  forSeeds(count, (seed) => {
    incidents += runDeadlockSchedule(seed, { faults }).cluster.incidents.length;
  });
  expect(incidents).toBeGreaterThan((count * 5) / 6);
});

test('drained is never early', slow, () => {
  let found = 0;
  forSeeds(count, (seed) => {
    found += Number(runPredicateSchedule(seed, 'termination', { faults }).found);
  });
  expect(found).toBeGreaterThan(count / 2);
});

test('a snapshot is right, or says what is missing', slow, () => {
  const counts = { whole: 0, missing: 0 };
  forSeeds(count, (seed) => {
    for (const { missing } of runSnapshotSchedule(seed, { faults }).snapshots) {
      counts[missing.length > 0 ? 'missing' : 'whole']++;
    }
  });
  expect(Math.min(counts.whole, counts.missing)).toBeGreaterThan(count / 6);
});

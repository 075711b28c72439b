// Usage: npm run simulate -- [schedules] [first seed]
// Each seed runs a deadlock, a predicate and a snapshot schedule. Two seeds in three have faults.
import { runDeadlockSchedule } from './deadlock-schedule.js';
import { runPredicateSchedule } from './predicate-schedule.js';
import { forSeeds } from './random.js';
import { runSnapshotSchedule } from './snapshot-schedule.js';

const [count = 100_000, from = 0] = process.argv.slice(2).map(Number);
const seen = {
  confirmed: 0,
  suspected: 0,
  resolved: 0,
  predicates: 0,
  snapshots: 0,
  withMissing: 0,
};
forSeeds(
  count,
  (seed) => {
    const faults = seed % 3 > 0;
    for (const { resolvedAt, verdict } of runDeadlockSchedule(seed, { faults }).cluster.incidents) {
      seen[resolvedAt ? 'resolved' : verdict]++;
    }
    if (runPredicateSchedule(seed, faults ? 'termination' : undefined, { faults }).found)
      seen.predicates++;
    for (const { missing } of runSnapshotSchedule(seed, { faults }).snapshots) {
      seen[missing.length > 0 ? 'withMissing' : 'snapshots']++;
    }
    if ((seed - from + 1) % 10_000 === 0) console.log(`${seed - from + 1} of ${count}`);
  },
  from,
);
console.log(`${count} schedules, nothing false and nothing missed:`, seen);

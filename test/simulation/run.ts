// Usage: npm run simulate -- [schedules] [first seed]
import { runDeadlockSchedule } from './deadlock-schedule.js';
import { runPredicateSchedule } from './predicate-schedule.js';
import { forSeeds } from './random.js';
import { runSnapshotSchedule } from './snapshot-schedule.js';

const [count = 100_000, from = 0] = process.argv.slice(2).map(Number);
const raised = { confirmed: 0, suspected: 0, resolved: 0 };
forSeeds(
  count,
  (seed) => {
    for (const { resolvedAt, verdict } of runDeadlockSchedule(seed).cluster.incidents) {
      raised[resolvedAt ? 'resolved' : verdict]++;
    }
    runPredicateSchedule(seed);
    runSnapshotSchedule(seed);
    if ((seed - from + 1) % 10_000 === 0) console.log(`${seed - from + 1} of ${count}`);
  },
  from,
);
console.log(`${count} schedules, nothing false and nothing missed:`, raised);

import { expect, test } from 'vitest';
import { findDeadlocks } from '../../src/detection/findings/deadlocks.js';
import { findStandstills } from '../../src/detection/findings/standstills.js';
import { ReportGraph } from '../../src/detection/graph/report-graph.js';

const hold = { id: 'h', weight: 1, dirty: false, manual: false, pinned: true };

test.each([
  ['a queue that serves itself', { heldBy: ['queue:q'], consumers: 1, serves: ['queue:q'] }],
  ['consumers without a queue', { consumers: 1, holds: [hold] }],
])('%s is no finding, and no fault', (_, odd) => {
  const resource = {
    id: 'r',
    dirty: false,
    capacity: 1,
    holds: [],
    waiters: 1,
    stillMs: 0,
    ...odd,
  };
  const waits = { tasks: [], resources: [resource], claims: [], stallAfterMs: 1000 };
  const graph = new ReportGraph([{ instance: 'a', service: 'odd', waits } as any], new Set());
  expect(graph.queues).toHaveLength(1);
  expect(findDeadlocks(graph, [])).toEqual([]);
  expect(findStandstills(graph, []).found).toEqual([]);
});

import {
  HoldRecord,
  ResourceRecord,
  TaskRecord,
  WaitRecord,
} from '../../src/agent/ledger/records.js';
import type { Cluster } from './cluster.js';

function awaitedBy(cluster: Cluster, task: TaskRecord) {
  const wait = new WaitRecord(task.ledger, task, 'wait');
  cluster.awaited.set(wait, 'seen');
  return wait;
}

/** p0 holds a lock and calls p1, which calls p2, which calls p0, which needs the lock. */
export function callInCircle(
  cluster: Cluster,
  { capacity = 1, addressOf = (callee: string) => callee } = {},
) {
  const home = cluster.agents.get('p0')!.ledger;
  const lock = new ResourceRecord(home, { name: 'db', capacity, ordered: false });
  let task = new TaskRecord(home, 'scope', 'scope', undefined);
  new HoldRecord(lock, task, 1, false);
  for (const callee of ['p1', 'p2', 'p0']) {
    const call = { key: () => `call to ${callee}`, aliases: () => [] };
    awaitedBy(cluster, task).link({ ...call, address: () => addressOf(callee) });
    task = new TaskRecord(cluster.agents.get(callee)!.ledger, 'handler', 'handler', undefined);
    task.serving = { ...call, answered: () => false };
  }
  awaitedBy(cluster, task).forSlots(lock, 1, 0);
}

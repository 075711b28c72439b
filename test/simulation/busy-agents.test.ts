// What a service with a long line, or many calls in progress, costs itself and the others.
import { expect, test } from 'vitest';
import {
  HoldRecord,
  ResourceRecord,
  TaskRecord,
  WaitRecord,
} from '../../src/agent/ledger/records.js';
import { Cluster, type ClusterOptions } from './cluster.js';
import { Random } from './random.js';

function start(options: Partial<ClusterOptions> = {}) {
  const usual = { topology: 'star', reach: 'all', algorithm: 'bounded', delayMs: 1 } as const;
  const cluster = new Cluster(new Random(1), { ...usual, agents: 2, ...options });
  cluster.clock.run(10_000);
  const [home, other] = [...cluster.agents.values()].map(({ ledger }) => ledger);
  const awaitedBy = (task: TaskRecord) => {
    const wait = new WaitRecord(task.ledger, task, 'wait');
    cluster.awaited.set(wait, 'seen');
    return wait;
  };
  return { cluster, home: home!, other: other!, awaitedBy };
}

const alias = (key: string) => () => [{ key, by: 'connection' as const }];

/** A holder calls its own service through NAT. The bystander gets through few aliases in a wave. */
function throughNat(capacity: number, bystanderCalls: number) {
  const pace = (step: () => boolean, done: () => void) => {
    step();
    cluster.clock.after(100, done);
  };
  const { cluster, home, other, awaitedBy } = start({ pace });
  for (let n = 0; n < bystanderCalls; n++) {
    const caller = new TaskRecord(other, 'task', 'bystander', undefined);
    awaitedBy(caller).link({ key: () => `call ${n}`, aliases: alias(`client ${n}`) });
  }
  const lock = new ResourceRecord(home, { name: 'db', capacity });
  const holder = new TaskRecord(home, 'scope', 'holder', undefined);
  new HoldRecord(lock, holder, 1, false);
  awaitedBy(holder).link({ key: () => 'as sent', aliases: alias('client') });
  const handler = new TaskRecord(home, 'handler', 'handler', undefined);
  handler.serving = { key: () => 'as received', aliases: alias('client') };
  awaitedBy(handler).forSlots(lock, 1, 0);
  cluster.initiator.check(() => {});
  cluster.clock.run(60_000);
  return cluster.incidents.map(({ verdict, resolvedAt }) => (resolvedAt ? 'resolved' : verdict));
}

test('a link by alias is an inference until a busy bystander has searched all of its own', () => {
  expect(throughNat(1, 0)).toEqual(['confirmed']);
  expect(throughNat(1, 3000)).toEqual(['suspected', 'confirmed']);
  expect(throughNat(2, 3000)).toEqual([]);
});

test('a busy pool whose holders call is evaluated at the usual pace, and no faster', () => {
  const { cluster, home, awaitedBy } = start({ delayMs: 8 });
  const { clock, initiator, random } = cluster;
  const pool = new ResourceRecord(home, { name: 'pool', capacity: 50 });
  awaitedBy(new TaskRecord(home, 'task', 'waiter', undefined)).forSlots(pool, 1, 0);
  let calls = 0;
  const hold = () => {
    const task = new TaskRecord(home, 'scope', 'holder', undefined);
    const held = new HoldRecord(pool, task, 1, false);
    const [wait, id] = [awaitedBy(task), calls++];
    wait.link({ key: () => `call ${id}`, aliases: alias(`client ${id}`) });
    clock.after(random.int(50, 150), () => {
      wait.end();
      held.release();
      task.finish();
      hold();
    });
  };
  for (let n = 0; n < pool.capacity; n++) hold();
  clock.run(5000);
  const before = initiator.evaluations;
  clock.run(10_000);
  expect(initiator.evaluations - before).toBeGreaterThan(0);
  expect(initiator.evaluations - before).toBeLessThan(150);
  expect(cluster.incidents).toEqual([]);
});

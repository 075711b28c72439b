// Stalls while agents come and go, on a simulated clock.
import { describe, expect, test } from 'vitest';
import { Ledger } from '../../src/agent/ledger/ledger.js';
import {
  HoldRecord,
  ResourceRecord,
  TaskRecord,
  WaitRecord,
} from '../../src/agent/ledger/records.js';
import { LedgerReader } from '../../src/agent/readers/ledger-reader.js';
import { HeardIncidents } from '../../src/agent/uplink/heard-incidents.js';
import { Responder } from '../../src/detection/waves/responder.js';
import { REJOIN_MS } from '../../src/detection/waves/roster.js';
import { INITIATOR_DEFAULTS, Initiator } from '../../src/initiator/initiator.js';
import type { Incident } from '../../src/protocol/incident.js';
import { decode, toAgent } from '../../src/protocol/schemas.js';
import { formatIncident } from '../../src/report/text.js';
import { simulatedHost } from './cluster.js';
import { Scheduler } from './scheduler.js';

const STALL_AFTER_MS = 1000;
const LONG_MS = 2 * REJOIN_MS;

const story = (incidents: Incident[]): string[] =>
  incidents.map(({ kind, resolvedAt, supersededBy }) =>
    supersededBy ? `${kind} withdrawn` : resolvedAt ? `${kind} resolved` : kind,
  );

function setUp() {
  const clock = new Scheduler();
  const service = (name: string) => {
    const ledger = new Ledger(name, clock);
    const heard: Incident[] = [];
    return { ledger, heard, incidents: new HeardIncidents(ledger, (one) => heard.push(one)) };
  };
  type Service = ReturnType<typeof service>;

  /** Starts once every line has stalled, and knows nothing. */
  const coordinator = () => {
    clock.run(STALL_AFTER_MS);
    const raised: Incident[] = [];
    const sessions = new Map<string, (message: any) => void>();
    const initiator = new Initiator({
      ...INITIATOR_DEFAULTS,
      clock,
      onIncident: (incident) => raised.push(incident),
      send: (to, sent) =>
        clock.after(1, () => sessions.get(to)?.(decode(toAgent, JSON.stringify(sent)))),
    });
    const join = ({ ledger, incidents }: Service, forMs = 100) => {
      const identity = { instance: ledger.instance, service: ledger.instance };
      const source = new LedgerReader(ledger, {
        ...simulatedHost(ledger.instance, clock, { stallAfterMs: STALL_AFTER_MS }),
        relevant: () => {},
        survey: () => [],
        explain: (_, done) =>
          done({ wait: () => ({ awaited: 'seen', stack: [] }), hold: () => undefined }),
      });
      const responder = new Responder(identity, source, (_, message: any) =>
        clock.after(1, () => initiator.receive(ledger.instance, message)),
      );
      sessions.set(ledger.instance, (message) =>
        message.type === 'notice'
          ? incidents.notice(message)
          : responder.receive(undefined, message),
      );
      initiator.join({ ...identity, addresses: [], rejoining: true });
      clock.run(forMs);
    };
    const drop = ({ ledger }: Service, forMs: number) => {
      sessions.delete(ledger.instance);
      initiator.leave(ledger.instance, 'closed');
      clock.run(forMs);
    };
    return { initiator, raised, join, drop };
  };
  return { clock, coordinator, orders: service('orders'), billing: service('billing'), service };
}

/** A lock with its holder, and a request in line. */
function contend({ ledger }: { ledger: Ledger }) {
  const lock = new ResourceRecord(ledger, { name: 'db', capacity: 1 });
  const holder = new TaskRecord(ledger, 'scope', 'holder', undefined);
  new HoldRecord(lock, holder, 1, false);
  queue(new TaskRecord(ledger, 'task', 'next', undefined), lock);
  return { lock, holder };
}

function queue(task: TaskRecord, lock: ResourceRecord) {
  new WaitRecord(task.ledger, task, 'slot').forSlots(lock, 1, 0);
}

let calls = 0;
/** Returns the handler. */
function call(task: TaskRecord, { ledger }: { ledger: Ledger }) {
  const key = `call ${++calls}`;
  const link = { key: () => key, aliases: () => [] };
  new WaitRecord(task.ledger, task, 'call').link(link);
  const handler = new TaskRecord(ledger, 'handler', 'handler', undefined);
  handler.serving = { ...link, answered: () => false };
  return handler;
}

function deadlocked() {
  const scene = setUp();
  const { lock, holder } = contend(scene.orders);
  queue(call(call(holder, scene.billing), scene.orders), lock);
  return { ...scene, lock };
}

describe('a stall waits for the agents that could explain it', () => {
  test('after a restart', () => {
    const { coordinator, orders, billing } = deadlocked();
    const { join, raised } = coordinator();
    join(orders, 2000);
    join(billing, LONG_MS);
    expect([story(raised), story(orders.heard)]).toEqual([['deadlock'], ['deadlock']]);
  });

  test('when one agent loses its connection, in the deadlock and behind it', () => {
    const { coordinator, orders, billing, service, lock } = deadlocked();
    const gateway = service('gateway');
    queue(call(call(contend(gateway).holder, billing), orders), lock);
    const { join, drop, raised } = coordinator();
    for (const agent of [billing, orders, gateway]) join(agent, LONG_MS);
    drop(billing, 2500);
    join(billing, LONG_MS);
    expect(story(raised)).toEqual(['deadlock']);
  });

  test('but not for ever, even if some agent keeps crashing', () => {
    const { coordinator, orders, billing, service } = setUp();
    call(contend(orders).holder, billing);
    const { join, drop, raised } = coordinator();
    join(orders);
    for (const round of [1, 2, 3, 4]) {
      const crashing = service(`crashing ${round}`);
      join(crashing);
      drop(crashing, 1000);
    }
    expect(story(raised)).toEqual(['stall']);
  });

  test('and not at all if nothing outside its process holds it up', () => {
    const { coordinator, orders } = setUp();
    contend(orders);
    const { join, raised } = coordinator();
    join(orders);
    expect(story(raised)).toEqual(['stall']);
  });
});

describe('an open stall is withdrawn', () => {
  test('when a late agent shows it to be a deadlock', () => {
    const { coordinator, orders, billing } = deadlocked();
    const { join, raised, initiator } = coordinator();
    join(orders, LONG_MS);
    join(billing, LONG_MS);
    for (const heard of [raised, orders.heard]) {
      expect(story(heard)).toEqual(['stall', 'deadlock', 'stall withdrawn']);
      const [stall, deadlock, ending] = heard;
      expect(ending).toMatchObject({ id: stall!.id, resolution: 'cleared' });
      expect(ending!.supersededBy).toBe(deadlock!.id);
      expect(formatIncident(ending!)).toMatch(/^Withdrawn after/);
    }
    expect(story(initiator.incidents)).toEqual(['deadlock']);
  });

  test('when it turns out to stand behind a leak in another service', () => {
    const { coordinator, orders, billing } = setUp();
    const pool = new ResourceRecord(billing.ledger, { name: 'pool', capacity: 1 });
    const forgetful = new TaskRecord(billing.ledger, 'task', 'forgetful', undefined);
    new HoldRecord(pool, forgetful, 1, true);
    forgetful.finish();
    queue(call(contend(orders).holder, billing), pool);
    const { join, raised } = coordinator();
    join(orders, LONG_MS);
    join(billing, LONG_MS);
    expect(story(raised)).toEqual(['stall', 'leak', 'stall withdrawn']);
    expect(story(orders.heard)).toEqual(['stall', 'stall withdrawn']);
  });

  test('at an agent that heard of it from an earlier coordinator', () => {
    const { coordinator, orders, billing, service, lock } = deadlocked();
    const gateway = service('gateway');
    queue(call(contend(gateway).holder, orders), lock);
    const earlier = coordinator();
    earlier.join(gateway, LONG_MS);
    earlier.initiator.close();
    const { join, raised } = coordinator();
    for (const agent of [gateway, orders, billing]) join(agent, 500);
    expect(story(raised)).toEqual(['deadlock']);
    expect(story(gateway.heard)).toEqual(['stall', 'stall withdrawn']);
  });

  test('but not for a deadlock that has nothing to do with it', () => {
    const { coordinator, orders, billing } = deadlocked();
    contend(orders);
    const { join, raised } = coordinator();
    join(orders);
    join(billing, LONG_MS);
    for (const heard of [raised, orders.heard]) expect(story(heard)).toEqual(['stall', 'deadlock']);
  });

  test('and comes back if the deadlock is lost from sight', () => {
    const { coordinator, orders, billing } = deadlocked();
    const { join, drop, raised } = coordinator();
    join(orders, LONG_MS);
    join(billing);
    drop(billing, 2 * LONG_MS);
    for (const heard of [raised, orders.heard])
      expect(story(heard).slice(3)).toEqual(['deadlock resolved', 'stall']);
  });
});

test('an agent withholds the stall of a coordinator that sees less, while the deadlock is open', () => {
  const { coordinator, orders, billing } = deadlocked();
  const [whole, partial] = [coordinator(), coordinator()];
  whole.join(orders);
  whole.join(billing);
  partial.join(orders, LONG_MS);
  expect([story(partial.raised), story(orders.heard)]).toEqual([['stall'], ['deadlock']]);
  partial.initiator.close();
  whole.drop(billing, 2 * LONG_MS);
  expect(story(orders.heard)).toEqual(['deadlock', 'deadlock resolved', 'stall']);
});

// Babaoglu and Marzullo's three RPC servers. They never deadlock, yet readings taken at different
// times show the cycle 1 -> 3 -> 2 -> 1. Calls are keyed by caller and callee alone, as in the paper,
// so that only the dirty bits can tell.

import { expect, test } from 'vitest';
import { Ledger } from '../../src/agent/ledger/ledger.js';
import {
  HoldRecord,
  ResourceRecord,
  TaskRecord,
  WaitRecord,
} from '../../src/agent/ledger/records.js';
import { WaitsReader } from '../../src/agent/readers/waits-reader.js';
import { findDeadlocks } from '../../src/detection/findings/deadlocks.js';
import { ReportGraph } from '../../src/detection/graph/report-graph.js';
import type { Report } from '../../src/protocol/messages.js';
import { simulatedHost } from './cluster.js';
import { Scheduler } from './scheduler.js';

const RUN = '3.1 1.1 3.2 2.1 3.3 3.4 2.2 1.2 3.5 1.3 1.4 1.5 3.6 2.3 1.6'.split(' ');

/** A server does one thing at a time: its thread holds a mutex, and arrivals queue for it. */
function server(name: string) {
  const ledger = new Ledger(name, new Scheduler());
  const mutex = new ResourceRecord(ledger, { name, capacity: 1 });
  const thread = new TaskRecord(ledger, 'scope', name, undefined);
  new HoldRecord(mutex, thread, 1, false);
  let call: WaitRecord;
  let arrival: WaitRecord;
  return {
    ledger,
    request(to: string) {
      call = new WaitRecord(ledger, thread, 'call');
      call.link({ key: () => `${name}>${to}` });
    },
    arrive(from: string) {
      const handler = new TaskRecord(ledger, 'handler', name, undefined);
      handler.serving = { key: () => `${from}>${name}` };
      arrival = new WaitRecord(ledger, handler, 'turn');
      arrival.forSlots(mutex, 1, 0);
    },
    respond() {
      arrival.end();
      arrival.task!.finish();
    },
    resume: () => call.end(),
  };
}

/** Each server's second-wave report at every step from `barrier` on, the first wave having read there. */
function reportsAfter(barrier: number) {
  const servers = [server('1'), server('2'), server('3')] as const;
  const [p1, p2, p3] = servers;
  const events: Record<string, () => void> = {
    1.1: () => p1.request('3'),
    1.2: () => p1.arrive('2'),
    1.3: p1.resume,
    1.4: p1.respond,
    1.5: () => p1.request('3'),
    2.1: () => p2.request('1'),
    2.2: () => p2.arrive('3'),
    2.3: p2.resume,
    3.2: () => p3.arrive('1'),
    3.3: p3.respond,
    3.4: () => p3.request('2'),
    3.6: () => p3.arrive('1'),
  };
  for (const event of RUN.slice(0, barrier)) events[event]?.();
  const marks = servers.map(({ ledger }) => ledger.version);
  const reports: Report[][] = [[], [], []];
  for (const event of [...RUN.slice(barrier), 'end']) {
    servers.forEach(({ ledger }, index) => {
      const reader = new WaitsReader(ledger, simulatedHost('p', { turn: 0 }) as any);
      reader.read({ keys: ['1>3', '2>1', '3>2'], explain: false }, marks[index], (waits) => {
        reports[index]!.push({ instance: ledger.instance, service: ledger.instance, waits });
      });
    });
    events[event]?.();
  }
  return reports as [Report[], Report[], Report[]];
}

test('the ghost deadlock is reported for no placing of the two waves', () => {
  let ghosts = 0;
  for (let barrier = 0; barrier <= RUN.length; barrier++) {
    const [ones, twos, threes] = reportsAfter(barrier);
    for (const reports of ones.flatMap((a) => twos.flatMap((b) => threes.map((c) => [a, b, c])))) {
      const graph = new ReportGraph(reports, new Set());
      expect(findDeadlocks(graph, graph.dirty)).toHaveLength(0);
      ghosts += findDeadlocks(graph, []).length;
    }
  }
  expect(ghosts, 'without dirty bits').toBeGreaterThan(0);
});

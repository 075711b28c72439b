// All that the scenarios use of src/agent: a real ledger, and the source through which waves read it.
import { Ledger } from '../../src/agent/ledger/ledger.js';
import {
  HoldRecord,
  ResourceRecord,
  TaskRecord,
  WaitRecord,
} from '../../src/agent/ledger/records.js';
import { Relevance } from '../../src/agent/ledger/relevance.js';
import { LedgerReader } from '../../src/agent/readers/ledger-reader.js';
import type { Source } from '../../src/detection/waves/responder.js';
import { getOrCreate } from '../../src/util/collections.js';
import { simulatedHost } from '../simulation/cluster.js';
import type { Scheduler } from '../simulation/scheduler.js';

export interface ScriptedAgent {
  /** Each initiator reads through a source of its own. */
  newSource(): Source;
  /** What the application can do, by the verb that a scenario uses. */
  verbs: Record<string, (subject: string, object: string) => void>;
}

const GRACE_MS = 10;

export function startAgent(name: string, clock: Scheduler, relevant: () => void): ScriptedAgent {
  const ledger = new Ledger(name, clock);
  const options = simulatedHost(name, clock);
  ledger.listeners.add(new Relevance(ledger, { ...options.settings, graceMs: GRACE_MS }, relevant));
  const resources = new Map<string, ResourceRecord>();
  const tasks = new Map<string, TaskRecord>();
  const holds = new Map<string, HoldRecord>();
  const waits = new Map<string, WaitRecord>();
  const taskOf = (task: string, kind: 'scope' | 'handler' = 'scope'): TaskRecord =>
    getOrCreate(tasks, task, () => new TaskRecord(ledger, kind, task, undefined));
  const beginWait = (task: string, label: string): WaitRecord =>
    waits.set(task, new WaitRecord(ledger, taskOf(task), label)).get(task)!;
  return {
    newSource: () =>
      new LedgerReader(ledger, {
        ...options,
        relevant,
        survey: () => [],
        explain: (_, done) =>
          done({ wait: () => ({ awaited: 'seen', stack: [] }), hold: () => undefined }),
      }),
    verbs: {
      'has-capacity': (name, slots) =>
        resources.set(name, new ResourceRecord(ledger, { name, capacity: Number(slots) })),
      takes(task, resource) {
        waits.get(task)?.end();
        holds.set(task, new HoldRecord(resources.get(resource)!, taskOf(task), 1, false));
      },
      'queues-for': (task, resource) =>
        beginWait(task, resource).forSlots(resources.get(resource)!, 1, 0),
      calls: (task, key) => beginWait(task, key).link({ key: () => key }),
      handles(task, key) {
        taskOf(task, 'handler').serving = { key: () => key };
      },
      'stops-waiting': (task) => waits.get(task)!.end(),
      finishes(task) {
        waits.get(task)?.end();
        holds.get(task)?.release();
        taskOf(task).finish();
      },
    },
  };
}

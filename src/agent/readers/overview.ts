/** An overview is no verdict, so it need not be read in one step. */

import { NO_TASK } from '../../protocol/entries.js';
import { shorten } from '../../protocol/limits.js';
import type {
  Overview,
  OverviewQuery,
  ResourceOverview,
  TaskOverview,
} from '../../protocol/overview.js';
import { take } from '../../util/collections.js';
import { membersOf } from '../ledger/few.js';
import { textOf } from '../ledger/labels.js';
import type { Ledger } from '../ledger/ledger.js';
import type { ResourceRecord, WaitRecord } from '../ledger/records.js';
import type { Evidence, ReaderHost } from './host.js';
import { childrenOf, holdersIn, ownWaits, walk } from './reach.js';

const RESOURCES_MAX = 200;
const TASKS_MAX = 1000;
const WAITS_MAX = 20;

function nameOf({ kind, name }: ResourceRecord): string {
  return shorten(`${kind} "${name}"`);
}

function describeResource(resource: ResourceRecord): ResourceOverview {
  resource.readCapacity();
  const { id, name, kind, capacity, held, waiters, heldBy } = resource;
  return {
    id,
    name: shorten(name),
    kind: shorten(kind),
    capacity: capacity < Infinity && !heldBy ? capacity : null,
    held: Math.max(0, held),
    waiters: waiters.size,
  };
}

function describeWaits(waits: WaitRecord[], evidence: Evidence): TaskOverview['waits'] {
  return waits.map((wait) => {
    const inside = childrenOf(wait)[0]?.kind === 'scope' ? 'its own work inside ' : '';
    const { target } = wait;
    const label = target.kind === 'slot' ? nameOf(target.resource) : inside + textOf(wait.label);
    return { label, site: evidence.wait(wait).stack[0] };
  });
}

function readTasks(ledger: Ledger, host: ReaderHost, done: (tasks: TaskOverview[]) => void): void {
  // Holders come first: behind a long queue they are the youngest tasks, and the ones that matter.
  const roots = new Set([...holdersIn(ledger, TASKS_MAX), ...take(ledger.tasks, TASKS_MAX)]);
  const listed = take(walk(take(roots, TASKS_MAX), TASKS_MAX * WAITS_MAX), TASKS_MAX)
    .sort(([a], [b]) => a.serial - b.serial)
    .map(([task, waits = []]) => [task, waits.slice(0, WAITS_MAX)] as const);
  const loose = ownWaits(take(ledger.looseWaits, WAITS_MAX));
  const reached = { resources: [], handlers: new Map(), callers: [], claims: [], loose };
  host.explain({ ...reached, tasks: new Map(listed) }, (evidence) => {
    const tasks: TaskOverview[] = [];
    const step = (): boolean => {
      const [task, waits = []] = listed[tasks.length] ?? [];
      if (!task) return false;
      tasks.push({
        id: ledger.idOf(task),
        name: textOf(task.name),
        kind: task.kind,
        parent: task.parent && ledger.idOf(task.parent),
        ageMs: Math.round(ledger.clock.now() - task.startedAt),
        holds: take(membersOf(task.holds), WAITS_MAX).map(({ resource }) => nameOf(resource)),
        waits: describeWaits(waits, evidence),
      });
      return true;
    };
    host.pace(step, () => {
      const waits = describeWaits(loose, evidence);
      if (waits.length > 0)
        tasks.push({
          id: ledger.instance,
          name: NO_TASK,
          kind: 'task',
          ageMs: 0,
          holds: [],
          waits,
        });
      done(tasks);
    });
  });
}

export function readOverview(
  ledger: Ledger,
  host: ReaderHost,
  query: OverviewQuery,
  done: (overview: Overview) => void,
): void {
  const all = [...ledger.resources.list(), ...ledger.sharedLocks.values()];
  const resources = all
    .sort((a, b) => b.waiters.size - a.waiters.size || b.held - a.held)
    .slice(0, RESOURCES_MAX)
    .map(describeResource);
  const finish = (tasks: TaskOverview[]): void =>
    done({ resources, resourceCount: all.length, tasks, taskCount: ledger.tasks.size });
  if (query.tasks) readTasks(ledger, host, finish);
  else finish([]);
}

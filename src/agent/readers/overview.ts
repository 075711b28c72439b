import { NO_TASK } from '../../protocol/entries.js';
import { shorten } from '../../protocol/limits.js';
import type { Overview, OverviewQuery, TaskOverview } from '../../protocol/overview.js';
import { defer } from '../../transport/system-clock.js';
import { take } from '../../util/collections.js';
import { gatherEvidence } from '../evidence/await-chains.js';
import { membersOf } from '../ledger/few.js';
import { type Ledger, textOf } from '../ledger/ledger.js';
import type { ResourceRecord } from '../ledger/resource.js';
import type { TaskRecord, WaitRecord } from '../ledger/task.js';

const RESOURCES_MAX = 200;
const TASKS_MAX = 1000;
const TASKS_PER_TURN = 100;
const WAITS_MAX = 20;

/** A dump is no verdict, so it need not be read in one step. */
function nextTurn(): Promise<void> {
  return new Promise(defer);
}

function waitsOf(waits: Iterable<WaitRecord>): WaitRecord[] {
  return take(waits, WAITS_MAX).filter((wait) => !wait.delegated);
}

function nameOf({ kind, name }: ResourceRecord): string {
  return shorten(`${kind} "${name}"`);
}

async function describeTasks(ledger: Ledger): Promise<TaskOverview[]> {
  // Holders come first: behind a long line they are the youngest tasks, and the ones that matter.
  const holders = [...ledger.contended].flatMap(({ holds }) =>
    take(holds, TASKS_MAX).flatMap((h) => h.task ?? []),
  );
  const chosen = take(new Set([...holders, ...take(ledger.tasks, TASKS_MAX)]), TASKS_MAX);
  const tasks = new Map<TaskRecord, WaitRecord[]>();
  for (const task of chosen.sort((a, b) => a.serial - b.serial)) {
    tasks.set(task, waitsOf(membersOf(task.waits)));
    if (tasks.size % TASKS_PER_TURN === 0) await nextTurn();
  }
  const loose = waitsOf(ledger.looseWaits);
  const reached = { resources: [], tasks, handlers: new Map(), callers: [], claims: [] };
  const evidence = await gatherEvidence(reached, ledger.clock.now, loose);
  const describe = (waits: WaitRecord[]): TaskOverview['waits'] =>
    waits.map((wait) => ({
      label: wait.resource
        ? nameOf(wait.resource)
        : wait.children?.[0]?.kind === 'scope'
          ? `its own work inside ${textOf(wait.label)}`
          : textOf(wait.label),
      site: evidence.wait(wait).stack[0],
    }));
  const list: TaskOverview[] = [];
  for (const [task, waits] of tasks) {
    if (list.length % TASKS_PER_TURN === 0) await nextTurn();
    list.push({
      id: ledger.idOf(task),
      name: textOf(task.name),
      kind: task.kind,
      parent: task.parent && ledger.idOf(task.parent),
      ageMs: Math.round(ledger.clock.now() - task.startedAt),
      holds: take(membersOf(task.holds), WAITS_MAX).map(({ resource }) => nameOf(resource)),
      waits: describe(waits),
    });
  }
  if (loose.length === 0) return list;
  return [
    ...list,
    {
      id: ledger.instance,
      name: NO_TASK,
      kind: 'task',
      ageMs: 0,
      holds: [],
      waits: describe(loose),
    },
  ];
}

export async function overviewOf(
  ledger: Ledger,
  known: ResourceRecord[],
  query: OverviewQuery,
): Promise<Overview> {
  const all = [...known, ...ledger.sharedLocks.values()];
  const resources = all
    .sort((a, b) => b.waiters.size - a.waiters.size || b.held - a.held)
    .slice(0, RESOURCES_MAX)
    .map((resource) => {
      resource.readCapacity();
      const { id, name, kind, capacity, held, waiters, heldBy } = resource;
      const bounded = capacity < Infinity && !heldBy;
      return {
        id,
        name: shorten(name),
        kind: shorten(kind),
        capacity: bounded ? capacity : null,
        held: Math.max(0, held),
        waiters: waiters.size,
      };
    });
  const tasks = query.tasks ? await describeTasks(ledger) : [];
  // Encoding a long list is a turn's work by itself.
  if (tasks.length > TASKS_PER_TURN) await nextTurn();
  return { resources, resourceCount: all.length, tasks, taskCount: ledger.tasks.size };
}

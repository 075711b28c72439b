import { LOCK_KEY } from '../../protocol/entries.js';
import { LIMITS } from '../../protocol/limits.js';
import { take } from '../../util/collections.js';
import { attempt } from '../../util/errors.js';
import { countOf, membersOf } from '../ledger/few.js';
import type { Ledger } from '../ledger/ledger.js';
import type { HoldRecord, ResourceRecord, TaskRecord, WaitRecord } from '../ledger/records.js';
import type { Handlers, KeySearch } from './call-keys.js';

/** The part of a ledger that one wave reads. */
export interface Reached extends Handlers {
  resources: ResourceRecord[];
  /** Each with its waits, or with undefined if they are too many to report. */
  tasks: Map<TaskRecord, WaitRecord[] | undefined>;
  claims: [key: string, hold: HoldRecord][];
  /** Waits outside any task. Only an overview has them. */
  loose?: WaitRecord[];
}

const LEADS_MAX = 64;

function findClaims(ledger: Ledger, keys: ReadonlySet<string>): Reached['claims'] {
  const claims: Reached['claims'] = [];
  if (ledger.claims.size === 0) return claims;
  for (const key of keys) {
    if (!key.startsWith(LOCK_KEY)) continue;
    const holder = key.slice(LOCK_KEY.length);
    for (const hold of ledger.claims)
      if (attempt(() => hold.matches?.(holder))) claims.push([key, hold]);
  }
  return claims;
}

/** Walks from `roots` to their children, until `budget` entries are found. */
export function walk(roots: Iterable<TaskRecord>, budget: number): Reached['tasks'] {
  const tasks: Reached['tasks'] = new Map();
  const found = new Set(roots);
  let left = budget;
  for (const task of found) {
    if (--left < 0) break;
    const waits = countOf(task.waits) > left ? undefined : ownWaits(membersOf(task.waits));
    tasks.set(task, waits);
    left -= waits?.length ?? 0;
    for (const wait of waits ?? []) for (const child of childrenOf(wait)) found.add(child);
  }
  return tasks;
}

/** Leaves out the waits for which others stand in. */
export function ownWaits(waits: Iterable<WaitRecord>): WaitRecord[] {
  return [...waits].filter((wait) => !wait.delegated);
}

export function childrenOf({ target }: WaitRecord): readonly TaskRecord[] {
  return target.kind === 'tasks' ? target.tasks : [];
}

/** The first `limit` holders of each contended resource. */
export function holdersIn(ledger: Ledger, limit: number): TaskRecord[] {
  return take(ledger.contended, limit).flatMap(({ holds }) =>
    take(holds, limit).flatMap(({ task }) => task ?? []),
  );
}

/** What a wave reads: it starts from the contended resources, and from the tasks that its keys name. */
export function reachFor(ledger: Ledger, search: KeySearch): Reached {
  const { keys } = search;
  const resources: ResourceRecord[] = [];
  let budget: number = LIMITS.entries;
  const servers = [...ledger.servers].filter(({ serves }) => serves?.some((key) => keys.has(key)));
  for (const resource of new Set([...ledger.contended, ...servers])) {
    resource.readCapacity();
    if (resource.capacity === Infinity || resource.holds.size >= budget / 2) continue;
    budget -= resource.holds.size + 1;
    resources.push(resource);
  }
  const found = search.find();
  const claims = findClaims(ledger, keys);
  const roots = [
    ...resources.flatMap(({ holds }) => [...holds].flatMap(({ task }) => task ?? [])),
    ...found.handlers.keys(),
    ...claims.flatMap(([, { task }]) => task ?? []),
  ];
  return { ...found, resources, claims, tasks: walk(roots, budget) };
}

/**
 * The keys of the calls that the holders of contended resources wait for, themselves or in their
 * scopes. It looks at no more than `LEADS_MAX` tasks, and gives no more keys than that.
 */
export function leadsIn(ledger: Ledger): string[] | undefined {
  const tasks = holdersIn(ledger, LEADS_MAX);
  const keys: string[] = [];
  for (let index = 0; index < Math.min(tasks.length, LEADS_MAX); index++) {
    for (const wait of take(membersOf(tasks[index]?.waits), LEADS_MAX)) {
      const { target } = wait;
      const isWanted = target.kind === 'call' && keys.length < LEADS_MAX;
      const key = isWanted ? attempt(() => target.link.key()) : undefined;
      if (key !== undefined) keys.push(key);
      tasks.push(...take(childrenOf(wait), LEADS_MAX));
    }
  }
  return keys.length > 0 ? keys : undefined;
}

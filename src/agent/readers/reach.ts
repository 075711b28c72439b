import { LOCK_KEY } from '../../protocol/entries.js';
import { LIMITS } from '../../protocol/limits.js';
import { take } from '../../util/collections.js';
import { countOf, membersOf } from '../ledger/few.js';
import { attempt, type Ledger } from '../ledger/ledger.js';
import type { HoldRecord, ResourceRecord } from '../ledger/resource.js';
import type { TaskRecord, WaitRecord } from '../ledger/task.js';
import type { Handlers, KeySearch } from './call-keys.js';

/** The part of a ledger that could lie on a cycle. */
export interface Reached extends Handlers {
  resources: ResourceRecord[];
  /** Each with its waits, or with undefined if they are too many to report. */
  tasks: Map<TaskRecord, WaitRecord[] | undefined>;
  claims: [key: string, hold: HoldRecord][];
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

/** Walks from the holders of contended resources, and from whoever the search finds, to their children. */
export function reach(ledger: Ledger, search: KeySearch): Reached {
  const { keys } = search;
  const resources: ResourceRecord[] = [];
  const found = new Set<TaskRecord>();
  let budget: number = LIMITS.entries;
  const servers = [...ledger.servers].filter(({ serves }) => serves?.some((key) => keys.has(key)));
  for (const resource of new Set([...ledger.contended, ...servers])) {
    resource.readCapacity();
    if (resource.capacity === Infinity || resource.holds.size >= budget / 2) continue;
    budget -= resource.holds.size + 1;
    resources.push(resource);
    for (const { task } of resource.holds) if (task) found.add(task);
  }
  const { handlers, callers, unfinished } = search.find();
  for (const task of handlers.keys()) found.add(task);
  const claims = findClaims(ledger, keys);
  for (const [, { task }] of claims) if (task) found.add(task);

  const tasks: Reached['tasks'] = new Map();
  for (const task of found) {
    if (--budget < 0) break;
    if (countOf(task.waits) > budget) {
      tasks.set(task, undefined);
      continue;
    }
    const waits = [...membersOf(task.waits)].filter((wait) => !wait.delegated);
    budget -= waits.length;
    tasks.set(task, waits);
    for (const wait of waits) for (const child of wait.children ?? []) found.add(child);
  }
  return { resources, tasks, handlers, callers, unfinished, claims };
}

/** The keys of the calls that the first few holders wait for, themselves or in their scopes. */
export function leadsIn(ledger: Ledger): string[] | undefined {
  const tasks = take(ledger.contended, LEADS_MAX).flatMap(({ holds }) =>
    take(holds, LEADS_MAX).flatMap(({ task }) => task ?? []),
  );
  const keys: string[] = [];
  for (let index = 0; index < Math.min(tasks.length, LEADS_MAX); index++) {
    for (const { call, children } of take(membersOf(tasks[index]?.waits), LEADS_MAX)) {
      const key = call && keys.length < LEADS_MAX ? attempt(() => call.key()) : undefined;
      if (key !== undefined) keys.push(key);
      tasks.push(...take(children ?? [], LEADS_MAX));
    }
  }
  return keys.length > 0 ? keys : undefined;
}

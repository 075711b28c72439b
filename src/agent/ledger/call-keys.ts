import { ALIAS_KEY, type Alias, CALLER_KEY } from '../../protocol/entries.js';
import { attempt, type Ledger } from './ledger.js';
import type { TaskRecord, WaitRecord } from './task.js';

/** A busy route has any number of look-alikes, and the oldest are the ones that get paired. */
const LOOK_ALIKES_MAX = 200;
const KEYS_PER_STEP = 16;

export interface Handlers {
  /** Tasks that have yet to answer a call that the wave named, each with the aliases it was named by. */
  handlers: Map<TaskRecord, string[]>;
  /** Each caller key of the wave, once for every call here that has it. */
  callers: string[];
}

function aliasesOfTask(task: TaskRecord): string[] {
  task.aliases ??= attempt(task.serving?.aliases)?.map((alias) => ALIAS_KEY + alias.key) ?? [];
  return task.aliases;
}

export function aliasesOfCall({ call, task }: WaitRecord): Alias[] | undefined {
  const arrivedWith = attempt(task?.root.serving?.aliases)?.map((alias) => alias.token);
  const aliases = attempt(() => call?.aliases?.())?.map(({ key, by, token }) => ({
    key: ALIAS_KEY + key,
    by,
    // An id that is handed down a chain of calls does not name any one of them.
    exact:
      by === 'connection' || (by === 'id' && token !== undefined && !arrivedWith?.includes(token)),
  }));
  // The first that finds a handler is used, so a forwarded id must not hide the call's own.
  return aliases?.sort((a, b) => Number(b.exact) - Number(a.exact));
}

function findCallers(ledger: Ledger, keys: ReadonlySet<string>, callers: string[]): void {
  const note = (key: string | undefined): void => {
    if (keys.has(CALLER_KEY + key)) callers.push(CALLER_KEY + key);
  };
  const look = ({ call }: WaitRecord): void => {
    if (!call) return;
    note(attempt(() => call.key()));
    for (const { key } of attempt(() => call.aliases?.()) ?? []) note(ALIAS_KEY + key);
  };
  for (const wait of ledger.looseWaits) look(wait);
  for (const task of ledger.tasks) task.waits?.each(look);
}

export function asksByAlias(keys: ReadonlySet<string>): boolean {
  return [...keys].some((key) => key.startsWith(CALLER_KEY));
}

/**
 * Works out handlers' keys ahead of a reading, which must be one step and so should find them ready.
 * Each call of the result does a few, and returns whether there are more.
 */
export function keyWarmer(ledger: Ledger, keys: ReadonlySet<string>): () => boolean {
  const byAlias = asksByAlias(keys);
  const tasks = ledger.tasks.values();
  return () => {
    let warmed = 0;
    // A set's iterator keeps its place when a loop leaves it.
    for (const task of tasks) {
      if (!task.serving || task.ended) continue;
      if (byAlias ? task.aliases : task.key !== undefined) continue;
      task.key ??= attempt(task.serving.key);
      if (byAlias) aliasesOfTask(task);
      if (++warmed === KEYS_PER_STEP) return true;
    }
    return false;
  };
}

export function findHandlers(ledger: Ledger, keys: ReadonlySet<string>): Handlers {
  const found: Handlers = { handlers: new Map(), callers: [] };
  if (keys.size === 0) return found;
  const byAlias = asksByAlias(keys);
  const counts = new Map<string, number>();
  const isNamed = (key: string): boolean => keys.has(key);
  const hasRoom = (alias: string): boolean =>
    (counts.set(alias, (counts.get(alias) ?? 0) + 1).get(alias) as number) <= LOOK_ALIKES_MAX;
  // This visits every task in every wave, so it allocates nothing for those that are not named.
  for (const task of ledger.tasks) {
    const { serving } = task;
    if (!serving || task.ended) continue;
    task.key ??= attempt(serving.key);
    const aliases =
      byAlias && aliasesOfTask(task).some(isNamed)
        ? aliasesOfTask(task).filter(isNamed).filter(hasRoom)
        : undefined;
    if (!aliases?.length && (task.key === undefined || !keys.has(task.key))) continue;
    if (!serving.answered || attempt(serving.answered) === false)
      found.handlers.set(task, aliases ?? []);
    // One that has answered may be the true handler, so the alias is not unique.
    else for (const alias of aliases ?? []) found.callers.push(CALLER_KEY + alias);
  }
  if (byAlias) findCallers(ledger, keys, found.callers);
  return found;
}

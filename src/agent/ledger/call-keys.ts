import { ALIAS_KEY, type Alias, CALLER_KEY } from '../../protocol/entries.js';
import { attempt, type Ledger } from './ledger.js';
import type { TaskRecord, WaitRecord } from './task.js';

/** A busy route has any number of look-alikes, and the oldest are the ones that get paired. */
const LOOK_ALIKES_MAX = 200;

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
  const look = (wait: WaitRecord): void => {
    if (!wait.call) return;
    const own = [
      attempt(() => wait.call?.key()),
      ...(aliasesOfCall(wait) ?? []).map(({ key }) => key),
    ];
    for (const key of own) if (keys.has(CALLER_KEY + key)) callers.push(CALLER_KEY + key);
  };
  for (const wait of ledger.looseWaits) look(wait);
  for (const { waits } of ledger.tasks) for (const wait of waits ?? []) look(wait);
}

export function findHandlers(ledger: Ledger, keys: ReadonlySet<string>): Handlers {
  const found: Handlers = { handlers: new Map(), callers: [] };
  if (keys.size === 0) return found;
  const byAlias = [...keys].some((key) => key.startsWith(CALLER_KEY));
  const counts = new Map<string, number>();
  const hasRoom = (alias: string): boolean =>
    (counts.set(alias, (counts.get(alias) ?? 0) + 1).get(alias) as number) <= LOOK_ALIKES_MAX;
  for (const task of ledger.tasks) {
    const { serving } = task;
    if (!serving || task.ended) continue;
    task.key ??= attempt(serving.key);
    const aliases = byAlias
      ? aliasesOfTask(task).filter((key) => keys.has(key) && hasRoom(key))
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

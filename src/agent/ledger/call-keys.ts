import { ALIAS_KEY, type Alias, CALLER_KEY } from '../../protocol/entries.js';
import { getOrCreate } from '../../util/collections.js';
import { HandlerIndex } from './handler-index.js';
import { attempt, type Ledger } from './ledger.js';
import type { TaskRecord, WaitRecord } from './task.js';

/** A busy route has any number of look-alikes, and the oldest are the ones that get paired. */
const LOOK_ALIKES_MAX = 200;
const KEYS_PER_STEP = 16;
const INDEX_IDLE_MS = 5000;

export interface Handlers {
  /** Tasks that have yet to answer a call that the wave named, each with the aliases it was named by. */
  handlers: Map<TaskRecord, string[]>;
  /** Each caller key of the wave, once for every call here that has it. */
  callers: string[];
}

function aliasesOfTask(task: TaskRecord): string[] {
  return attempt(() => task.serving?.aliases?.())?.map((alias) => ALIAS_KEY + alias.key) ?? [];
}

export function aliasesOfCall({ call, task }: WaitRecord): Alias[] | undefined {
  const arrivedWith = attempt(() => task?.root.serving?.aliases?.())?.map((alias) => alias.token);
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
  for (const { call } of ledger.linked) {
    note(attempt(() => call?.key()));
    for (const { key } of attempt(() => call?.aliases?.()) ?? []) note(ALIAS_KEY + key);
  }
}

function keysOfTask(task: TaskRecord): string[] | undefined {
  if (!task.serving?.key) return [];
  task.key ??= attempt(() => task.serving?.key?.());
  return task.key === undefined ? undefined : [task.key];
}

/** The ledger's index of this kind, which is begun if need be and dropped when waves stop asking. */
function indexOf(ledger: Ledger, kind: 'keys' | 'aliases'): HandlerIndex {
  const { clock, indexes } = ledger;
  const index = getOrCreate(indexes, kind, () => {
    const expire = (): void => {
      if (clock.now() - index.usedAt < INDEX_IDLE_MS) clock.after(INDEX_IDLE_MS, expire);
      else indexes.delete(kind);
    };
    clock.after(INDEX_IDLE_MS, expire);
    return new HandlerIndex(ledger.tasks, kind === 'keys' ? keysOfTask : aliasesOfTask);
  });
  index.usedAt = clock.now();
  return index;
}

function asksByAlias(keys: ReadonlySet<string>): boolean {
  return [...keys].some((key) => key.startsWith(CALLER_KEY));
}

/**
 * Works out handlers' keys ahead of a reading, which must be one step and so should find them ready.
 * Each call of the result does a few, and returns whether there are more.
 */
export function keyWarmer(ledger: Ledger, keys: ReadonlySet<string>): () => boolean {
  const indexes = [
    indexOf(ledger, 'keys'),
    ...(asksByAlias(keys) ? [indexOf(ledger, 'aliases')] : []),
  ];
  return () => indexes.some((index) => index.warm(KEYS_PER_STEP));
}

export function findHandlers(ledger: Ledger, keys: ReadonlySet<string>): Handlers {
  const found: Handlers = { handlers: new Map(), callers: [] };
  if (keys.size === 0) return found;
  const isOpen = ({ serving }: TaskRecord): boolean =>
    !serving?.answered || attempt(() => serving.answered?.()) === false;
  const byKey = indexOf(ledger, 'keys').complete();
  for (const key of keys)
    for (const task of byKey(key)) if (isOpen(task)) found.handlers.set(task, []);
  if (!asksByAlias(keys)) return found;

  const byAlias = indexOf(ledger, 'aliases').complete();
  for (const alias of keys) {
    for (const task of byAlias(alias).slice(0, LOOK_ALIKES_MAX)) {
      if (isOpen(task)) getOrCreate(found.handlers, task, () => []).push(alias);
      // One that has answered may be the true handler, so the alias is not unique.
      else found.callers.push(CALLER_KEY + alias);
    }
  }
  findCallers(ledger, keys, found.callers);
  return found;
}

import { ALIAS_KEY, type Alias, CALLER_KEY } from '../../protocol/entries.js';
import { getOrCreate, take } from '../../util/collections.js';
import type { Link } from '../adapter-api.js';
import { HandlerIndex } from './handler-index.js';
import { attempt, type Ledger } from './ledger.js';
import type { TaskRecord, WaitRecord } from './task.js';

/** A busy route has any number of look-alikes, and the oldest are the ones that get paired. */
const LOOK_ALIKES_MAX = 200;
const KEYS_PER_STEP = 16;
const LAST_STEP = 64;
const INDEX_IDLE_MS = 5000;

export interface Handlers {
  /** Tasks that have yet to answer a call that the wave named, each with the aliases it was named by. */
  handlers: Map<TaskRecord, string[]>;
  /** Each caller key of the wave, once for every call here that has it. */
  callers: string[];
  /** The search by alias was cut short. */
  unfinished?: boolean;
}

function aliasesOfTask(task: TaskRecord): string[] {
  const aliases = attempt(() => task.serving?.aliases?.()) ?? [];
  return [...new Set(aliases.map((alias) => ALIAS_KEY + alias.key))];
}

export function aliasesOfCall({ call, task }: WaitRecord): Alias[] | undefined {
  const arrivedWith = (token: string): boolean =>
    attempt(() => task?.root.serving?.aliases?.())?.some((own) => own.token === token) === true;
  const aliases = attempt(() => call?.aliases?.())?.map(({ key, by, token }) => ({
    key: ALIAS_KEY + key,
    by,
    // An id that is handed down a chain of calls does not name any one of them.
    exact: by === 'connection' || (by === 'id' && token !== undefined && !arrivedWith(token)),
  }));
  // The first that finds a handler is used, so a forwarded id must not hide the call's own.
  return aliases?.sort((a, b) => Number(b.exact) - Number(a.exact));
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

/**
 * The handlers and calls that answer to one wave's keys. A reading must be one step, so `warm` does
 * beforehand what it can, a little at each call.
 */
export class KeySearch {
  readonly #byAlias: boolean;
  readonly #nextLinked: () => WaitRecord | undefined;
  /** The linked calls that have a caller key of the wave, or lack a name that may turn out one. */
  readonly #candidates = new Set<WaitRecord>();

  constructor(
    private readonly ledger: Ledger,
    readonly keys: ReadonlySet<string>,
  ) {
    this.#byAlias = [...keys].some((key) => key.startsWith(CALLER_KEY));
    this.#nextLinked = ledger.linked.cursor();
  }

  /** Returns whether there is more to do. */
  readonly warm = (): boolean => {
    if (indexOf(this.ledger, 'keys').warm(KEYS_PER_STEP)) return true;
    if (!this.#byAlias) return false;
    return indexOf(this.ledger, 'aliases').warm(KEYS_PER_STEP) || this.#sift(KEYS_PER_STEP);
  };

  find(): Handlers {
    const { ledger, keys } = this;
    const found: Handlers = { handlers: new Map(), callers: [] };
    if (keys.size === 0) return found;
    const byKey = indexOf(ledger, 'keys');
    byKey.complete();
    for (const key of keys)
      for (const task of byKey.named(key)) if (isOpen(task)) found.handlers.set(task, []);
    if (!this.#byAlias) return found;

    const byAlias = indexOf(ledger, 'aliases');
    // An alias costs a hash or three. If `warm` ran out of time, the next wave goes on from here.
    if (byAlias.warm(LAST_STEP) || this.#sift(LAST_STEP)) return { ...found, unfinished: true };
    for (const alias of keys) {
      for (const task of take(byAlias.named(alias), LOOK_ALIKES_MAX)) {
        if (isOpen(task)) getOrCreate(found.handlers, task, () => []).push(alias);
        // One that has answered may be the true handler, so the alias is not unique.
        else found.callers.push(CALLER_KEY + alias);
      }
    }
    for (const { call } of this.#candidates) {
      for (const key of call ? callerKeysOf(call) : [])
        if (key !== undefined && keys.has(key)) found.callers.push(key);
    }
    return found;
  }

  #sift(count: number): boolean {
    for (let left = count; left > 0; left--) {
      const wait = this.#nextLinked();
      if (!wait) return false;
      const names = callerKeysOf(wait.call as Link);
      if (names.some((key) => key === undefined || this.keys.has(key))) this.#candidates.add(wait);
    }
    return true;
  }
}

function isOpen({ serving }: TaskRecord): boolean {
  return !serving?.answered || attempt(() => serving.answered?.()) === false;
}

/** Undefined stands for names that are not known yet. */
function callerKeysOf(call: Link): (string | undefined)[] {
  const key = attempt(() => call.key());
  const aliases = attempt(() => call.aliases?.())?.map((a) => CALLER_KEY + ALIAS_KEY + a.key);
  const unnamed = call.aliases && !aliases?.length ? [undefined] : [];
  return [key === undefined ? undefined : CALLER_KEY + key, ...(aliases ?? []), ...unnamed];
}

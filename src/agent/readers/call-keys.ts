import { ALIAS_KEY, type Alias, CALLER_KEY, type Target } from '../../protocol/entries.js';
import type { Clock } from '../../util/clock.js';
import { getOrCreate, take } from '../../util/collections.js';
import { attempt } from '../../util/errors.js';
import type { Link } from '../api/option-types.js';
import type { Ledger } from '../ledger/ledger.js';
import { NameIndex } from '../ledger/name-index.js';
import type { TaskRecord, WaitRecord } from '../ledger/records.js';

/** A busy route has any number of look-alikes, and the oldest are the ones that get paired. */
const LOOK_ALIKES_MAX = 200;
const KEYS_PER_STEP = 16;
const LAST_STEP = 64;
const INDEX_IDLE_MS = 5000;

export interface Handlers {
  /** Tasks that have yet to answer a call that the wave named, each with the aliases it was named by. */
  handlers: Map<TaskRecord, string[]>;
  /** Each caller key of the wave that a call here has, and twice if several have it. */
  callers: string[];
  /** The search by alias was cut short. */
  unfinished?: boolean;
}

function aliasesOfTask(task: TaskRecord): string[] {
  const aliases = attempt(() => task.serving?.aliases?.()) ?? [];
  return aliases.map((alias) => ALIAS_KEY + alias.key);
}

function aliasesOfCall(call: Link, task: TaskRecord | undefined): Alias[] | undefined {
  const arrivedWith = (token: string): boolean =>
    attempt(() => task?.root.serving?.aliases?.())?.some((own) => own.token === token) === true;
  const aliases = attempt(() => call.aliases?.())?.map(({ key, by, token }) => ({
    key: ALIAS_KEY + key,
    by,
    // An id that is handed down a chain of calls does not name any one of them.
    exact: by === 'connection' || (by === 'id' && token !== undefined && !arrivedWith(token)),
  }));
  // The first that finds a handler is used, so a forwarded id must not hide the call's own.
  return aliases?.sort((a, b) => Number(b.exact) - Number(a.exact));
}

/** A call that has no name yet leads nowhere, and so can move. */
export function callTarget(link: Link, task: TaskRecord | undefined): Target {
  const key = attempt(() => link.key());
  const aliases = aliasesOfCall(link, task);
  if (key === undefined && !aliases?.length) return { kind: 'unknown' };
  return { kind: 'call', key, aliases, address: attempt(() => link.address?.()) };
}

function keysOfTask(task: TaskRecord): string[] | undefined {
  if (!task.serving?.key) return [];
  task.key ??= attempt(() => task.serving?.key?.());
  return task.key === undefined ? undefined : [task.key];
}

/** The names of a linked call, and whether more may become known. */
function callerKeysOf({ target }: WaitRecord): { keys: string[]; partial: boolean } {
  const call = target.kind === 'call' ? target.link : undefined;
  const key = attempt(() => call?.key());
  const aliases = attempt(() => call?.aliases?.()) ?? [];
  const keys = aliases.map((alias) => CALLER_KEY + ALIAS_KEY + alias.key);
  if (key !== undefined) keys.push(CALLER_KEY + key);
  return { keys, partial: key === undefined || (call?.aliases !== undefined && !aliases.length) };
}

function allKeysOf(wait: WaitRecord): string[] | undefined {
  const { keys, partial } = callerKeysOf(wait);
  return partial ? undefined : keys;
}

function isLiveHandler(task: TaskRecord): boolean {
  return task.kind === 'handler' && !task.ended;
}

function isOpen({ serving }: TaskRecord): boolean {
  return !serving?.answered || attempt(() => serving.answered?.()) === false;
}

/** Calls `drop` once waves have stopped using the index. */
function expiring<T extends object>(
  clock: Clock,
  index: NameIndex<T>,
  drop: () => void,
): NameIndex<T> {
  const expire = (): void => {
    if (clock.now() - index.usedAt < INDEX_IDLE_MS) clock.after(INDEX_IDLE_MS, expire);
    else drop();
  };
  clock.after(INDEX_IDLE_MS, expire);
  return index;
}

function handlersIn(ledger: Ledger, kind: 'keys' | 'aliases'): NameIndex<TaskRecord> {
  const { clock, indexes, tasks } = ledger;
  const index = getOrCreate(indexes, kind, () => {
    const made = new NameIndex(tasks, isLiveHandler, kind === 'keys' ? keysOfTask : aliasesOfTask);
    return expiring(clock, made, () => indexes.delete(kind));
  });
  index.usedAt = clock.now();
  return index;
}

function callersIn(ledger: Ledger): NameIndex<WaitRecord> {
  ledger.callers ??= expiring(
    ledger.clock,
    new NameIndex(ledger.linked, () => true, allKeysOf),
    () => {
      ledger.callers = undefined;
    },
  );
  ledger.callers.usedAt = ledger.clock.now();
  return ledger.callers;
}

/**
 * The handlers and calls that answer to one wave's keys. A reading must be one step, so `warm` builds
 * the indexes beforehand, a little at each call.
 */
export class KeySearch {
  readonly #byAlias: boolean;

  constructor(
    private readonly ledger: Ledger,
    readonly keys: ReadonlySet<string>,
  ) {
    this.#byAlias = [...keys].some((key) => key.startsWith(CALLER_KEY));
  }

  /** Returns whether there is more to do. */
  readonly warm = (): boolean =>
    handlersIn(this.ledger, 'keys').warm(KEYS_PER_STEP) || this.#warmAliases(KEYS_PER_STEP);

  find(): Handlers {
    const { ledger, keys } = this;
    const found: Handlers = { handlers: new Map(), callers: [] };
    if (keys.size === 0) return found;
    const byKey = handlersIn(ledger, 'keys');
    byKey.warm(Infinity);
    byKey.retryNameless();
    for (const key of keys)
      for (const task of byKey.named(key)) if (isOpen(task)) found.handlers.set(task, []);
    if (!this.#byAlias) return found;

    // An alias costs a hash or three. If `warm` ran out of time, the next wave goes on from here.
    if (this.#warmAliases(LAST_STEP)) found.unfinished = true;
    const byAlias = handlersIn(ledger, 'aliases');
    for (const alias of keys) {
      for (const task of take(byAlias.named(alias), LOOK_ALIKES_MAX)) {
        if (isOpen(task)) getOrCreate(found.handlers, task, () => []).push(alias);
        // One that has answered may be the true handler, so the alias is not unique.
        else found.callers.push(CALLER_KEY + alias);
      }
    }
    this.#findCallers(found.callers);
    return found;
  }

  #warmAliases(count: number): boolean {
    if (!this.#byAlias) return false;
    return handlersIn(this.ledger, 'aliases').warm(count) || callersIn(this.ledger).warm(count);
  }

  #findCallers(callers: string[]): void {
    const index = callersIn(this.ledger);
    index.retryNameless();
    const counts = new Map([...this.keys].map((key) => [key, take(index.named(key), 2).length]));
    for (const wait of index.nameless) {
      for (const key of callerKeysOf(wait).keys)
        if (counts.has(key)) counts.set(key, (counts.get(key) as number) + 1);
    }
    for (const [key, count] of counts) callers.push(...[key, key].slice(0, count));
  }
}

/**
 * What adapters are built on. These are types only: the objects come from `agent.resource`,
 * `agent.channel` and `agent.adapt`.
 */

import type { AnyFunction } from '../../util/patch.js';
import type { CallOptions, Channel } from './channel-api.js';

export type { AnyFunction };

/** A change that could complete a deadlock, or make a watched predicate true. */
export interface RelevantEvent {
  /** `resource`: a line stands still. `task`: a task that a wave reached has changed. */
  kind: 'resource' | 'task' | 'variable';
  service: string;
  /** The name of the resource, task or variable. */
  name: string;
}

/** The options that every adapter takes. */
export interface AdapterOptions {
  /** Shown in reports. Never used to tell two resources apart. */
  name?: string | undefined;
  /** Return false to keep an event from starting an evaluation. `check()` still sees the state. */
  relevant?: ((event: RelevantEvent) => boolean) | undefined;
}

export interface ResourceOptions extends AdapterOptions {
  name: string;
  /** The number of slots, or a function that reads it. `Infinity` means that nobody ever waits. */
  capacity: number | (() => number);
  /** The word for it in reports, such as "mutex" or "pool". Default: "resource". */
  kind?: string | undefined;
  /** Slots go out strictly in line (by priority, then arrival): a heavy request holds up lighter ones. */
  ordered?: boolean | undefined;
  /** Note the line of every request. By default, `acquire` does once the line has stood still. */
  keepSites?: boolean | undefined;
}

export interface SlotOptions {
  /** How many slots. Default: 1. */
  weight?: number | undefined;
  /** Higher goes first in an `ordered` resource. Default: 0. */
  priority?: number | undefined;
}

export interface AcquireOptions<T, R> extends SlotOptions {
  /** Runs on the grant. Arrange for `hold.release()` here, and return what the caller should get. */
  granted: (value: T, hold: Hold) => R;
  /** Returns a slot that is granted after the wait was broken. Without it, the wait cannot be broken. */
  giveBack?: ((value: T) => void) | undefined;
}

export interface ScopeOptions extends SlotOptions {
  /** Runs on the grant, before the callback, with the arguments that the callback gets. */
  granted?: ((hold: Hold, args: unknown[]) => void) | undefined;
}

/** A lock that lives in a server, where any process may hold it. */
export interface SharedLock {
  /** Such as a table or a key. No secrets. */
  name: string;
  /** Such as "row lock". */
  kind: string;
  /** The holders, as `hold.claim` knows them. All must let go. One that nobody claims can move. */
  heldBy: readonly string[];
  /**
   * For a message that waits in a queue, in place of holders: the queue's key, and how many consumers
   * the broker knows. It needs a slot of any one of them, and can move unless all are known and full.
   */
  servedBy?: { key: string; consumers: number } | undefined;
  /** Why this is an inference, if it is one. */
  doubt?: string | undefined;
  /** Shown with it, such as when it expires. Changing only this is no change. */
  note?: string | undefined;
  /**
   * Called in a wave, before a verdict that rests on this lock. It must ask the server afresh, and call
   * `blockOn` or `link(undefined)` for each wait that has changed. Waits that share one function share
   * one call. If it rejects or takes over 400 ms, they can move.
   */
  verify(): Promise<void>;
}

/** Slots that are taken. Record a release no later than the library makes it. */
export interface Hold {
  readonly weight: number;
  /** Whether the current task holds it. */
  readonly own: boolean;
  /** Safe to call twice. */
  release(): void;
  /**
   * Marks it as in use, and so not leaked, until the result is called. With `releases`, the use
   * gives the slot back by itself, whatever its task waits for, so a manual hold can move meanwhile.
   */
  use(options?: { releases?: boolean }): () => void;
  /**
   * Makes it the holder of each `SharedLock.heldBy` key that `matches` accepts, which is called only
   * when a wave asks. Call it again when `matches` has learnt to accept more.
   */
  claim(matches: (key: string) => boolean): void;
}

/** Something with a capacity. It mirrors a library's lock or pool, and never limits anything itself. */
export interface Resource {
  /**
   * Tracks a callback that holds a slot until its promise settles. `start` asks the library to run
   * `body`, which stands in for `fn` and passes on `this` and the arguments.
   *
   * @example
   * const use = (fn) => resource.scope(fn, (body) => pool.use(body));
   */
  scope<F extends AnyFunction, T>(
    fn: F,
    start: (body: F, wait: Wait) => PromiseLike<T>,
    options?: ScopeOptions,
  ): Promise<T>;
  /**
   * Tracks a manual hold: a slot that the application gives back by a separate call.
   *
   * @example
   * const take = () => resource.acquire(() => pool.take(), {
   *   granted: (item, hold) => { holds.set(item, hold); return item; },
   * });
   */
  acquire<T, R>(start: (wait: Wait) => PromiseLike<T>, options: AcquireOptions<T, R>): Promise<R>;
  /** The holds that stand now, oldest first, those of scopes included. */
  readonly holds: Iterable<Hold> & { readonly size: number };
  /**
   * Says why the holders may not be the only ones who can free a slot, or clears that with
   * `undefined`. While set, a deadlock through this resource is at most `suspected`.
   */
  doubt(reason: string | undefined): void;
  /** Drops every pending request, for libraries that can empty their line without settling it. */
  clearWaits(): void;
}

/**
 * Another name that both ends can give a call, for when something between them changes its key.
 * `connection`, and an `id` that its task did not arrive with, are exact if nothing else has them.
 */
export interface CallAlias {
  key: string;
  by: 'connection' | 'id' | 'content';
  /** For an `id`: the part that may be forwarded, whatever the call. Hash it, like the key. */
  token?: string | undefined;
}

/** How a call finds the task that handles it. Both ends must arrive at the same key on their own. */
export interface Link {
  /** Unique in the whole system. Called only when a wave asks; `undefined` means not known (yet). */
  key(): string | undefined;
  /** Tried in this order if no handler has the key. Called only when a wave asks. */
  aliases?(): readonly CallAlias[];
  /** Where the call went, as the receiver gave it to `channel.listen`. */
  address?(): string | undefined;
  /** True once the response has begun to arrive. A snapshot asks this, and `key`, even after the call. */
  answered?(): boolean;
}

/** A pending operation of the task that began it. With no request and no link, it can move. */
export interface Wait {
  /**
   * Runs `fn` so that `kit.currentWait()` finds this wait, also in whatever `fn` goes on to do.
   * While waits begun in there are pending and this one has no link or request, they stand in for it.
   * `self` and `args` are passed on to `fn`.
   */
  enter<R>(fn: (...args: never[]) => R, self?: unknown, args?: readonly unknown[]): R;
  /**
   * Ends the wait when `promise` settles. Hand the result to the application in place of `promise`:
   * it is how a wave sees who is awaiting. A wait without it is never seen to be awaited.
   */
  track<T>(promise: PromiseLike<T>): Promise<T>;
  /**
   * The wait is now for slots of `resource`. `occupies` says that `occupy` will follow. The slot then
   * lasts only as long as the wait, so `keepSites` notes its line only if it must queue.
   */
  request(resource: Resource, options?: SlotOptions & { occupies?: boolean | undefined }): void;
  /** The request was granted, as a manual hold of the task. The wait itself goes on until it ends. */
  grant(): Hold;
  /**
   * The request was granted, and the operation itself needs the slot until it ends: a query's
   * connection, or a call's socket. That is as certain as a scope. If the wait ends or requests again
   * while the slot is held, it becomes a manual hold of the task. `also` is a second limit that the
   * same slot counts against.
   */
  occupy(also?: Resource): Hold;
  /** The wait is now for a lock in a server. Repeating the same lock is no change. */
  blockOn(lock: SharedLock): void;
  /**
   * Lets `break` choose this wait. `abort` is to stop the operation, and to give back a slot that
   * arrives later. A tracked promise rejects at once, or with `patient`, when the operation fails.
   * Without a tracked promise, `abort` must hand the error to the application.
   */
  onBreak(abort: (error: Error) => void, options?: { patient?: boolean }): void;
  /** The wait is now for the handler that `link` names, or for nothing known. */
  link(link: Link | undefined): void;
  /** Safe to call twice. */
  end(): void;
  readonly ended: boolean;
  /** The channel that it was begun on, if any. */
  readonly channel: Channel | undefined;
  /** While a call is pending: the object that `channel.call` was given. */
  readonly options: CallOptions | undefined;
}

export interface WaitOptions {
  /** What is waited for, such as "GET billing:8080/charge". It leaves the process: no secrets. */
  label: string | (() => string);
  /** The application gets no promise for it, so its line is noted now. */
  callback?: boolean | undefined;
  /**
   * The operation cannot finish before the waits that begin in its `enter`. They then count as awaited
   * whenever it is, even if the library hides them behind a callback.
   */
  awaitsNested?: boolean | undefined;
  /**
   * The answer may never come, and nothing says when the application gives up. The wait then ends
   * with its task at the latest, and at once if there is none.
   */
  endsWithTask?: boolean | undefined;
}

/** An adapter's tools for changing its target in a way that `agent.close()` undoes. */
export interface AdapterKit {
  /**
   * Replaces a method on `object` itself, keeping its name and arity. If someone else has wrapped it by the time the
   * agent closes, the replacement stays in place and passes calls straight through.
   */
  patch<T extends object, K extends keyof T>(
    object: T,
    key: K,
    wrap: (original: NonNullable<T[K]>) => NonNullable<T[K]>,
  ): void;
  /**
   * Like `patch`, for one instance of a library's class. It wraps the method where that class declares
   * it, so subclass overrides and test stubs keep their own arguments and results.
   */
  intercept<T extends object, K extends keyof T>(
    instance: T,
    key: K,
    wrap: (original: NonNullable<T[K]>) => NonNullable<T[K]>,
  ): void;
  /**
   * Gives `promise` as one of the class of `model`, such as Bluebird. `patch` and `intercept` do this
   * to their wrapper's result by themselves.
   */
  likeLibrary<P extends PromiseLike<unknown>>(model: P, promise: Promise<unknown>): P;
  /**
   * Keeps `drained()` waiting until the result is called. It is for work that no task or wait stands
   * for, such as "an open transaction".
   */
  busy(label: string): () => void;
  onClose(undo: () => void): void;
  /** Wraps bookkeeping that a library calls, such as a listener, so that a throw disables the agent instead. */
  guard<A extends unknown[]>(fn: (...args: A) => void): (...args: A) => void;
  /** Prints a warning, once for each text. */
  warn(message: string): void;
  /** Binds `fn` to the present task, and leaves every other AsyncLocalStorage as it would have been. */
  bind<F extends AnyFunction>(fn: F): F;
  /** Begins a wait of the current task that is not a call. */
  wait(options: WaitOptions): Wait;
  /**
   * Tracks a callback for which a library takes slots by itself, such as a transaction's. Manual holds
   * that are granted in the context of `start` belong to the callback's scope while it runs.
   *
   * @example
   * kit.patch(db, 'transaction', (run) => (fn) => kit.scope('transaction', fn, (body) => run.call(db, body)));
   */
  scope<F extends AnyFunction, T>(
    label: string,
    fn: F,
    start: (body: F) => PromiseLike<T>,
  ): Promise<T>;
  /** The pending wait whose `enter` led here, so that two adapters can record one operation once. */
  currentWait(): Wait | undefined;
  /** Runs work so that it belongs to no task. */
  outside<R>(fn: () => R): R;
  /** Like `outside`, for the adapter's own traffic, such as a probe: OpenTelemetry does not trace it. */
  control<R>(fn: () => R): R;
  /** Whether the agent may break waits. If not, `onBreak` need not be prepared for. */
  readonly breaks: boolean;
  /** True once the agent has closed. Wrappers that outlive it must then pass calls through. */
  readonly closed: boolean;
}

/** The handles that adapters are built on. They come from `agent.resource` and `agent.channel`. */

import type { AnyFunction } from '../../util/patch.js';
import type {
  CallAlias,
  CallOptions,
  Contents,
  Link,
  QueueOptions,
  Sent,
  SharedLock,
  SlotOptions,
} from './option-types.js';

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
  /** Drops every pending request, for libraries that can empty their queue without settling it. */
  clearWaits(): void;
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

/** A request, delivery or job that has arrived. */
export interface Task {
  /**
   * Runs `fn` in the task's context, or in the present one if that already descends from the task.
   * `self` and `args` are passed on to `fn`.
   */
  enter<R>(fn: (...args: never[]) => R, self?: unknown, args?: readonly unknown[]): R;
  /**
   * Like `enter`, for the application's handler. If `fn` returns a native promise, the result is a new
   * promise to use in its place, and the task lives until it settles. Of several, the one that
   * started last is the one whose awaiting counts.
   */
  run<R>(fn: (...args: never[]) => R, self?: unknown, args?: readonly unknown[]): R;
  /**
   * Records a slot that the task arrived with, such as a worker's. It is released when the task ends,
   * unless it is `manual`: one that any code may release, such as by an acknowledgement.
   */
  hold(resource: Resource, options?: { manual?: boolean }): Hold;
  /** For a `deferred` task: the application's handler starts now. Later calls do nothing. */
  received(): void;
  /** The application has given its answer. Without `deferred`, that is otherwise taken to be at the end. */
  respond(body?: () => unknown): void;
  /** The task ends once this is called and all that `run` started has settled. Safe to call twice. */
  end(): void;
}

export interface MessageOptions extends Contents {
  /** The queue that carries it. */
  queue?: Queue | undefined;
  /** On a counted channel: the path that it takes, such as "a to b". Both ends give the same. */
  lane?: string | undefined;
  /** What names this one delivery at both ends. The sender may learn it as late as `settle`. */
  id?: (() => string | undefined) | undefined;
}

export interface SendOptions extends MessageOptions {
  /** The broker will accept or refuse it later, and `settle` will say which. */
  unconfirmed?: boolean | undefined;
}

export interface ReceiveOptions extends MessageOptions {
  /** Such as "POST /orders/:id". A function is called only when the name is needed. No secrets. */
  name: string | (() => string);
  /** The key that the caller's link gives. Called only when a wave asks. */
  key?: (() => string | undefined) | undefined;
  /** The aliases that the caller's link may give. Called only when a wave asks. */
  aliases?: (() => readonly CallAlias[]) | undefined;
  /** True once the caller no longer depends on this task. It must never turn false again. */
  answered?: (() => boolean) | undefined;
  /** True while its caller has left and the application has yet to answer. `drained()` then says so. */
  abandoned?: (() => boolean) | undefined;
  /** It has arrived, but counts as received only at `task.received()`, as after body parsing. */
  deferred?: boolean | undefined;
  /** A snapshot has taken note of this task. Until then, `answered` can stand in for `task.respond`. */
  onRecord?: (() => void) | undefined;
}

/** A queue in a broker. `drained()` asks about it for as long as it is open. */
export interface Queue {
  /**
   * Records a consumer here, until the result is called. With `slots` it is one of the `servedBy` of
   * a shared lock: a message that waits in this queue needs a slot of any one consumer.
   */
  consume(slots?: Resource): () => void;
  /** Safe to call twice. */
  close(): void;
}

/**
 * A way that calls or messages travel between tasks. `call` and `receive` keep their options object,
 * and call its functions as methods.
 */
export interface Channel {
  /**
   * Begins the current task's wait for an answer.
   *
   * @example
   * const call = channel.call({ label: 'lookup' });
   * call.link({ key: () => `rpc:${request.id}` });
   * return call.track(rpc.send(request));
   */
  call(options: CallOptions): Wait;
  /**
   * Records a message that nobody waits for, on a `counted` or `queued` channel.
   *
   * @example
   * channel.send();
   * socket.write(frame);
   */
  send(options?: SendOptions): Sent;
  /**
   * Begins a task, with no parent, for a message that has arrived.
   *
   * @example
   * const task = channel.receive({ name: 'lookup', key: () => `rpc:${request.id}` });
   * try { return task.run(() => handler(request)); } finally { task.end(); }
   */
  receive(options: ReceiveOptions): Task;
  /**
   * Watches a queue in a broker.
   *
   * @example
   * const queue = channel.queue({
   *   name: 'mail',
   *   key: 'redis:mail',
   *   count: async () => ({ pending: await redis.llen('mail') }),
   * });
   */
  queue(options: QueueOptions): Queue;
  /** Says that calls to `address` arrive here, so that a wave can tell which agent a call went to. */
  listen(address: string): void;
  /** True while a snapshot is under way. Work that only serves `capture` can be skipped otherwise. */
  readonly recording: boolean;
  /** True once the agent has a variable. Until then, no snapshot depends on the exact turn of a send. */
  readonly hasState: boolean;
}

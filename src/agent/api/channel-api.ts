import type {
  AdapterOptions,
  CallAlias,
  Hold,
  Resource,
  Wait,
  WaitOptions,
} from './adapter-api.js';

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

/** What a snapshot may ask of a request or message. The functions are called only while recording. */
export interface Contents {
  /** For `capture`: the body or a promise of it. Null if there is none, undefined if it cannot be had. */
  body?: (() => unknown) | undefined;
  /** What both ends can see alike, such as its bytes, or a method and path. Only a hash of it leaves. */
  content?: (() => string | Uint8Array | undefined) | undefined;
  /**
   * Its virtual time, if the application has one. Give the same at both ends. Without one, virtual time
   * is unknown while it is under way. For a call or a request it may be a getter, which learns it late.
   */
  time?: number | undefined;
}

export interface CallOptions extends WaitOptions, Contents {
  /** Like `body`, for the response. It gets the tracked promise's value or error, just as that settles. */
  reply?: ((outcome: unknown) => unknown) | undefined;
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

export interface Sent {
  settle(accepted: boolean): void;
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

export interface QueueCounts {
  /** Messages that are waiting, delayed or otherwise still to be finished. */
  pending: number;
  /** Such as "2 waiting, 1 delayed". */
  detail?: string | undefined;
  /** Give it if `pending` omits what consumers have in hand. Then each must be known to an agent. */
  consumers?: number | undefined;
  /**
   * The queue keeps what has been handled, as a log does, and `pending` is what the consumers in this
   * process have yet to get. The counts of processes that do not consume it are then left out.
   */
  retains?: boolean | undefined;
}

export interface QueueListing {
  /** All that are not finished, at one instant, each with the id of its present or next delivery. */
  messages: { id: string; body?: unknown }[];
  /** The consumers that the broker knows. */
  consumers?: number | undefined;
}

export interface QueueOptions {
  name: string;
  /** The same in every process that uses this queue, and for no other queue. No secrets. */
  key: string;
  /**
   * Asks the broker afresh, after flushing whatever this process has on its way to or from it.
   * If it rejects or takes over 400 ms, the queue is not known to be drained.
   */
  count(): Promise<QueueCounts>;
  /** For snapshots, where messages have ids: asks the broker for them, within 400 ms and 10,000 messages. */
  list?(): Promise<QueueListing>;
  /**
   * For snapshots, where they have none: as far as this process can tell, its k-th send to the queue is
   * the queue's k-th message, and so is its k-th receipt.
   */
  ordered?(): boolean;
  /** It ends with this process, so a crash leaves nothing in doubt. */
  temporary?: boolean | undefined;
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

export interface ChannelOptions extends AdapterOptions {
  name: string;
  /**
   * How `drained()` knows that nothing is on its way. `acknowledged`: every message is a `call`, pending
   * until it is answered. `counted`: each `send` has exactly one `receive` on a channel of this name, in
   * any agent. `queued`: the broker is asked, through `queue`. Default: `acknowledged`.
   */
  delivery?: 'acknowledged' | 'counted' | 'queued' | undefined;
  /** Each lane of a counted channel is FIFO, so that snapshots can match its messages by counting. */
  ordered?: boolean | undefined;
  /** No two messages on a lane have the same `content`, so that snapshots can match them by it. */
  distinct?: boolean | undefined;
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

/** What adapters tell the agent. */

/** A change that could complete a deadlock, or make a watched predicate true. */
export interface RelevantEvent {
  /** `resource`: a queue stands still. `task`: a task that a wave reached has changed. */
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
  /** Slots go out strictly in order (by priority, then arrival): a heavy request holds up lighter ones. */
  ordered?: boolean | undefined;
  /** Note the line of every request. By default, `acquire` does once the queue has stood still. */
  keepSites?: boolean | undefined;
}

export interface SlotOptions {
  /** How many slots. Default: 1. */
  weight?: number | undefined;
  /** Higher goes first in an `ordered` resource. Default: 0. */
  priority?: number | undefined;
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

export interface Sent {
  settle(accepted: boolean): void;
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

import type { EventEmitter } from 'node:events';
import type { Incident } from '../../protocol/incident.js';
import type { Snapshot, SnapshotSettings } from '../../protocol/snapshot.js';
import type { Channel, Resource } from './handle-types.js';
import type { AdapterKit } from './kit-types.js';
import type { ChannelOptions, RelevantEvent, ResourceOptions } from './option-types.js';

export interface CapturedMessage {
  /** Parsed, if it is JSON. Undefined if there is none. */
  // biome-ignore lint/suspicious/noExplicitAny: the application knows its own bodies
  body: any;
  kind: 'request' | 'response' | 'message';
  channel: string;
  /** The call's label, the handler's name, or the queue's. */
  name: string;
}

export interface AgentOptions {
  /** Default: `STILLPOINT_SERVICE`, then `OTEL_SERVICE_NAME`, then the package's name. */
  service?: string | undefined;
  /** One URL or several. Default: `STILLPOINT_COORDINATOR`, else a coordinator inside this process. */
  coordinator?: string | URL | readonly (string | URL)[] | undefined;
  /** Default: `STILLPOINT_TOKEN`. */
  token?: string | undefined;
  /** How old a wait must be to be relevant. Default: 10. */
  graceMs?: number | undefined;
  /** How long a deadlock that rests on an inference must stand unchanged. Default: 1000. */
  suspectAfterMs?: number | undefined;
  /** How long a queue must stand still to be a stall. Default: 30000. */
  stallAfterMs?: number | undefined;
  /** The weakest verdict at which a wait here may be failed with `DeadlockError`. Default: `never`. */
  break?: 'never' | 'confirmed' | 'suspected' | undefined;
  /** Gives the JSON to show for a message in transit, or undefined. Default: no body leaves the process. */
  capture?: ((message: CapturedMessage) => unknown) | undefined;
}

export interface AgentEvents {
  /** Raised once, and once more with the same id if `suspected` becomes `confirmed`. */
  deadlock: [incident: Incident];
  leak: [incident: Incident];
  stall: [incident: Incident];
  resolved: [incident: Incident];
  relevant: [event: RelevantEvent];
}

export interface VariableOptions<T> {
  /** Return false for a change that cannot make a predicate true, so that it starts no evaluation. */
  relevant?: ((value: T, previous: T) => boolean) | undefined;
}

/** A value of the application's that predicates can read: JSON of up to 64 KiB. */
export interface Variable<T> {
  readonly name: string;
  /** It has changed since the last wave. */
  readonly dirty: boolean;
  /** The value is frozen. */
  get(): T;
  /** Keeps a copy. An equal value is no change. Throws, and changes nothing, if it is not JSON. */
  set(value: T): void;
  /** Sets it to what `change` returns, and returns that. */
  update(change: (value: T) => T): T;
}

/** The agent's state. An entry is `dirty` if it has changed since a wave last read it. */
export interface Inspection {
  service: string;
  instance: string;
  tasks: {
    id: string;
    name: string;
    kind: 'task' | 'handler' | 'scope';
    dirty: boolean;
    /** The names of the resources it holds. */
    holds: string[];
    /** The labels of its pending waits. */
    waits: string[];
  }[];
  resources: {
    id: string;
    name: string;
    kind: string;
    dirty: boolean;
    capacity: number;
    held: number;
    waiters: number;
  }[];
  channels: { name: string; dirty: boolean; sent: number; received: number; pending: number }[];
  variables: { name: string; dirty: boolean; value: unknown }[];
}

/** The part of Stillpoint inside one process. */
export interface Agent extends EventEmitter<AgentEvents> {
  readonly service: string;
  /** New at every start. */
  readonly instance: string;
  /** Resolves once the agent has joined a coordinator. The application never needs to wait for it. */
  readonly ready: Promise<void>;
  /**
   * Runs `fn` as a task. Inside another task it is a child, which that task waits for.
   *
   * @example
   * await agent.task('nightly export', () => exportOrders());
   */
  task<T>(name: string, fn: () => T | PromiseLike<T>): Promise<T>;
  /**
   * Runs each function as a child task, and resolves with the first `k` results in order of arrival.
   * Rejects with an AggregateError once `k` is out of reach.
   *
   * @example
   * const [first, second] = await agent.quorum(2, replicas.map((replica) => () => replica.read(key)));
   */
  quorum<T>(k: number, fns: readonly (() => T | PromiseLike<T>)[]): Promise<T[]>;
  /**
   * Creates a variable. Its name must be new in this agent.
   *
   * @example
   * const balance = agent.variable('balance', 100);
   * balance.update((value) => value - 10);
   */
  variable<T>(name: string, initial: T, options?: VariableOptions<T>): Variable<T>;
  /**
   * Describes a lock or pool.
   *
   * @example
   * const browsers = agent.resource({ name: 'browsers', kind: 'pool', capacity: 4 });
   */
  resource(options: ResourceOptions): Resource;
  /**
   * Describes a way that calls or messages travel.
   *
   * @example
   * const rpc = agent.channel({ name: 'rpc' });
   */
  channel(options: ChannelOptions): Channel;
  /**
   * Runs `install` once for this name and target, and returns its result every time. The agent
   * does not keep `target` alive.
   *
   * @example
   * agent.adapt('my-pool', pool, (kit) => {
   *   const resource = agent.resource({ name: 'my-pool', capacity: pool.size });
   *   kit.patch(pool, 'use', (use) => (fn) => resource.scope(fn, (body) => use.call(pool, body)));
   * });
   */
  adapt<R>(name: string, target: object, install: (kit: AdapterKit) => R): R;
  /**
   * Has this agent's coordinator take a snapshot. Rejects if one is configured and cannot be reached.
   *
   * @example
   * const { instances, inTransit, missing } = await agent.snapshot();
   */
  snapshot(options?: SnapshotSettings & { signal?: AbortSignal | undefined }): Promise<Snapshot>;
  /**
   * Reads the state without clearing any dirty bit.
   *
   * @example
   * console.table(agent.inspect().resources);
   */
  inspect(): Inspection;
  /** Undoes every adapter at once, then leaves the coordinator. Safe to call twice. */
  close(): Promise<void>;
}

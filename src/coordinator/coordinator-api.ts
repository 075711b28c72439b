import type { EventEmitter } from 'node:events';
import type { Detection, Predicate } from '../detection/predicates/predicate.js';
import type { Incident } from '../protocol/incident.js';
import type { InvariantStatus } from '../protocol/invariant.js';
import type { Recording, RecordSettings } from '../protocol/recording.js';
import type { Snapshot, SnapshotSettings } from '../protocol/snapshot.js';
import type { ServicesOption } from './predicates.js';

export interface CoordinatorOptions {
  /** 0 picks a free one. Default: 7450. */
  port?: number | undefined;
  /** Default: 127.0.0.1. Any that is not loopback needs a `token`. */
  host?: string | undefined;
  /** If set, agents and API clients must present it. */
  token?: string | undefined;
  /** Serves https with this certificate and key, each the contents of a PEM file. */
  tls?: { cert: string | Buffer; key: string | Buffer } | undefined;
  /** A file that keeps the incidents across restarts. Default: they are kept in memory. */
  history?: string | undefined;
  /** A `nats://` URL. Agents that are given the same one are reached through it. */
  nats?: string | URL | undefined;
  /** Hears of joins, leaves, refusals and faults. Default: faults are printed to stderr. */
  onLog?: ((entry: LogEntry) => void) | undefined;
  /** `reachable` reads only the agents that a suspect's calls lead to. Default: `all`. */
  reach?: 'all' | 'reachable' | undefined;
  /** `bounded` evaluates after relevant events only; `basic` never stops. Default: `bounded`. */
  algorithm?: 'bounded' | 'basic' | undefined;
  /** How long a wave waits for an agent before it goes on without. Default: 1000. */
  waveTimeoutMs?: number | undefined;
  /** Predicates that `detect` can be given by name, here and through `connect()`. */
  predicates?: Record<string, Predicate> | undefined;
  /** Invariants to check from the start, by name. */
  invariants?: Record<string, Invariant> | undefined;
}

/** It never holds the token, nor any URL or header of a request. */
export type LogEntry =
  | { event: 'joined'; service: string; instance: string }
  | { event: 'left'; service: string; instance: string; reason: 'goodbye' | 'closed' | 'silent' }
  | { event: 'refused'; message: string; address?: string | undefined }
  | { event: 'fault'; message: string };

export interface Invariant extends SnapshotSettings {
  /** Must be true of every snapshot in which nothing is missing. */
  test: (snapshot: Snapshot) => boolean;
  /** The pause between two snapshots. Default: 1000. */
  intervalMs?: number | undefined;
}

export interface Violation {
  name: string;
  /** The witness. */
  snapshot: Snapshot;
}

export interface ConnectOptions {
  token?: string | undefined;
}

export interface WaitingOptions {
  /** If it fires first, the promise rejects with an AbortError that says what stood in the way. */
  signal?: AbortSignal | undefined;
  /** Hears what stands in the way, as it changes. */
  onProgress?: ((reasons: string[]) => void) | undefined;
}

export interface DrainedOptions extends WaitingOptions, ServicesOption {}

export interface SnapshotOptions extends WaitingOptions, SnapshotSettings {}

export interface RecordOptions extends WaitingOptions, RecordSettings {}

export interface VirtualTimeOptions
  extends WaitingOptions,
    Pick<SnapshotSettings, 'timeoutMs' | 'outside'> {
  /** The variable that holds each agent's clock. Default: "clock". */
  clock?: string | undefined;
}

export interface CoordinatorEvents {
  violation: [violation: Violation];
  /** The first attempt to test an invariant has ended, or its `state` has changed. */
  invariant: [status: InvariantStatus];
  /** Raised once, and once more with the same id if `suspected` becomes `confirmed`. */
  deadlock: [incident: Incident];
  leak: [incident: Incident];
  stall: [incident: Incident];
  resolved: [incident: Incident];
}

/** What a coordinator offers, here or from another process. */
export interface Connection extends EventEmitter<CoordinatorEvents> {
  /** The address to give to agents. */
  readonly url: string;
  /**
   * Evaluates now, and gives the open incidents.
   *
   * @example
   * for (const incident of await coordinator.check()) console.log(formatIncident(incident));
   */
  check(): Promise<Incident[]>;
  /**
   * For each invariant: when it was last tested, and why it is not being tested or what its test threw.
   *
   * @example
   * const unsure = (await coordinator.invariants()).filter(({ state }) => state !== 'holds');
   */
  invariants(): Promise<InvariantStatus[]>;
  /**
   * Resolves once no task is active, no call is pending, and every watched queue is empty.
   *
   * @example
   * await coordinator.drained({ services: ['api', 'worker'], signal: AbortSignal.timeout(30_000) });
   */
  drained(options?: DrainedOptions): Promise<void>;
  /**
   * Resolves once the coordinator's predicate of this name holds.
   *
   * @example
   * await coordinator.detect('migrated');
   */
  detect(name: string, options?: WaitingOptions): Promise<Detection>;
  /**
   * Reads a consistent state of the running system. Look at `missing` before relying on it.
   *
   * @example
   * const { instances, inTransit, missing } = await coordinator.snapshot();
   */
  snapshot(options?: SnapshotOptions): Promise<Snapshot>;
  /**
   * Records variables and messages for a while, from a consistent cut. Ask `stillpoint/recording` about it.
   *
   * @example
   * const { verdict } = possibly(await coordinator.record({ durationMs: 5000 }), twoLeaders);
   */
  record(options: RecordOptions): Promise<Recording>;
  /**
   * A lower bound on global virtual time, from one snapshot. Rejects if anything is missing from it.
   *
   * @example
   * checkpoints.dropBefore(await coordinator.virtualTime());
   */
  virtualTime(options?: VirtualTimeOptions): Promise<number>;
  /** Safe to call twice. */
  close(): Promise<void>;
}

export interface Coordinator extends Connection {
  /**
   * Resolves once the predicate holds. Rejects if it throws.
   *
   * @example
   * await coordinator.detect(anyOf(terminated(), virtualTimePast(100)));
   */
  detect(
    predicate: Predicate | string | ((snapshot: Snapshot) => boolean),
    options?: WaitingOptions,
  ): Promise<Detection>;
  /**
   * Checks snapshots on an interval until the result is called, and emits `violation` when one fails.
   *
   * @example
   * coordinator.invariant('one leader', {
   *   test: ({ instances }) => instances.filter(({ variables }) => variables.leader).length <= 1,
   * });
   */
  invariant(name: string, invariant: Invariant): () => void;
}

import type { Site } from './incident.js';
import type { Nominations, Signal, TraceIds } from './telemetry.js';

/**
 * What a wave reads of the wait graph. Ids are unique in the whole system. An entry is `dirty` if
 * it has changed since this evaluation's first wave; in a first wave, all are.
 */

/** Another name for a call. If `exact`, and nothing else has it, it is as good as the call's key. */
export interface Alias {
  key: string;
  by: 'connection' | 'id' | 'content';
  exact: boolean;
}

export interface CallTarget {
  kind: 'call';
  key?: string | undefined;
  aliases?: Alias[] | undefined;
  address?: string | undefined;
}

export type Target =
  | { kind: 'slot'; resource: string; weight: number }
  | { kind: 'tasks'; tasks: string[]; need: number }
  | CallTarget
  | { kind: 'unknown' };

/** `race`: awaited through `Promise.race` or `Promise.any`, which another branch may win. */
export type Awaited = 'seen' | 'race' | 'unseen';

export interface WaitEntry {
  id: string;
  label: string;
  target: Target;
  /** Present when the wave asked to `explain`, like `stack`. */
  awaited?: Awaited | undefined;
  stack?: Site[] | undefined;
  breakable?: boolean | undefined;
}

export interface TaskEntry {
  id: string;
  name: string;
  kind: 'task' | 'handler' | 'scope';
  dirty: boolean;
  version: number;
  /** Milliseconds since the epoch, on its own machine. Only used to pick a victim. */
  startedAt: number;
  ended: boolean;
  /** The key of the call that it has yet to answer. */
  serves?: string | undefined;
  /** Present when the wave asked to `explain`, like `waitedMs`: the age of its newest slot request. */
  trace?: TraceIds | undefined;
  waitedMs?: number | undefined;
  /** The aliases that the wave named it by. */
  aliases?: string[] | undefined;
  /** All of its pending waits. A list that had to be cut includes one of unknown target. */
  waits: WaitEntry[];
}

export interface HoldEntry {
  id: string;
  task?: string | undefined;
  weight: number;
  dirty: boolean;
  manual: boolean;
  /** The slot cannot be released while its holder is stuck. That is always so for a scope. */
  pinned: boolean;
  /** For how long its task has been over, with nothing pending and the slot unused. */
  abandonedMs?: number | undefined;
  site?: Site | undefined;
}

/** Keys name the holder of a shared lock, or the consumers of a queue, or else a handler. */
export const LOCK_KEY = 'lock:';
export const QUEUE_KEY = 'queue:';
export const ALIAS_KEY = 'alias:';
/** A key or an alias with this prefix asks who is making that call. */
export const CALLER_KEY = 'caller:';

/** A hold that answers to a key of a shared lock. */
export interface ClaimEntry {
  key: string;
  hold: HoldEntry;
}

/** The weakest verdict at which an agent lets its waits be broken. */
export type Consent = 'never' | 'confirmed' | 'suspected';

export interface ResourceEntry {
  id: string;
  name: string;
  kind: string;
  /** Whether the capacity has changed. Holds have their own dirty bits, and waiters have none. */
  dirty: boolean;
  capacity: number;
  holds: HoldEntry[];
  waiters: number;
  /** No waiter asks for more slots than this. Default: the capacity. */
  heaviest?: number | undefined;
  /** For how long there have been waiters, and no slot has changed hands. */
  stillMs: number;
  /** Set for a shared lock, in place of `holds`. Its id is the same at every agent. */
  heldBy?: string[] | undefined;
  /** For a broker queue, whose one key is in `heldBy`: how many consumers the broker knows. */
  consumers?: number | undefined;
  /** If these are the slots of consumers: the key of each consumer's broker queue. */
  serves?: string[] | undefined;
  doubt?: string | undefined;
  note?: string | undefined;
  front?: { name: string; site?: Site | undefined } | undefined;
}

export interface WaitsQuery {
  /** Besides contended resources, start from the handlers and holders that these keys name. */
  keys: string[];
  /** Look at who awaits each wait, and where. */
  explain: boolean;
  /** What the coordinator has an OpenTelemetry SDK for. */
  signals?: Signal[] | undefined;
}

export interface WaitsReading {
  tasks: TaskEntry[];
  resources: ResourceEntry[];
  claims: ClaimEntry[];
  /** Each caller key of the wave, once if one call has it, and more often if several do. */
  callers?: string[] | undefined;
  /** Its search by alias needs more time, so handlers and callers may be missing. */
  unfinished?: boolean | undefined;
  suspectAfterMs: number;
  stallAfterMs: number;
  break: Consent;
  /** The event loop has emptied, so nothing in this process will move again. */
  final: boolean;
  nominations?: Nominations | undefined;
}

/** The name of whatever runs outside any task. */
export const NO_TASK = '(no task)';

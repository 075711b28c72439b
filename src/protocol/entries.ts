import type { Site } from './incident.js';

/**
 * What a wave reads of the wait graph. Ids are unique in the whole system. An entry is `dirty` if
 * it has changed since this evaluation's first wave; in a first wave, all are.
 */

export type Target =
  | { kind: 'slot'; resource: string; weight: number }
  | { kind: 'tasks'; tasks: string[]; need: number }
  | { kind: 'call'; key: string; address?: string | undefined }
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
}

export interface TaskEntry {
  id: string;
  name: string;
  kind: 'task' | 'handler' | 'scope';
  dirty: boolean;
  version: number;
  /** The key of the call that it has yet to answer. */
  serves?: string | undefined;
  /** All of its pending waits. A list that had to be cut includes one of unknown target. */
  waits: WaitEntry[];
}

export interface HoldEntry {
  id: string;
  task?: string | undefined;
  weight: number;
  dirty: boolean;
  manual: boolean;
  /** The holder's being stuck keeps this hold in place. Always so for a scope. */
  pinned: boolean;
  site?: Site | undefined;
}

export interface ResourceEntry {
  id: string;
  name: string;
  kind: string;
  /** Of the capacity alone. Holds have their own bits, and waiters dirty nothing. */
  dirty: boolean;
  capacity: number;
  holds: HoldEntry[];
  waiters: number;
  doubt?: string | undefined;
}

export interface WaitsQuery {
  /** Besides contended resources, start from the handlers of these calls. */
  keys: string[];
  /** Look at who awaits each wait, and where. */
  explain: boolean;
}

export interface WaitsReading {
  tasks: TaskEntry[];
  resources: ResourceEntry[];
  suspectAfterMs: number;
  /** The event loop has emptied, so nothing in this process will move again. */
  final: boolean;
}

import type { IncidentTelemetry, TraceIds } from './telemetry.js';

/** A line of the application's own code. `file` is relative to the working directory if inside it. */
export interface Site {
  file: string;
  line: number;
  column: number;
  function?: string | undefined;
}

export interface IncidentResource {
  id: string;
  service: string;
  instance: string;
  name: string;
  /** Such as "mutex" or "pool". */
  kind: string;
  capacity: number;
  /** Slots taken. */
  held: number;
  /** Requests in its queue, those of the incident's own tasks included. */
  waiters: number;
  /** Such as when a lock expires. */
  note?: string | undefined;
  /** For a leak or stall: how long no slot has changed hands, and who is first in the queue. */
  stillMs?: number | undefined;
  front?: { name: string; site?: Site | undefined } | undefined;
}

export interface IncidentHold {
  /** The id of one of the incident's resources. */
  resource: string;
  weight: number;
  /** Taken by `acquire()`, not by a scope. */
  manual: boolean;
  /** Where the slot was taken. */
  site?: Site | undefined;
}

export interface IncidentWait {
  /** `slot`: for `resource`. `call`: for the handler in `tasks`. `tasks`: for children. */
  kind: 'slot' | 'call' | 'tasks' | 'unknown';
  label: string;
  resource?: string | undefined;
  tasks: string[];
  site?: Site | undefined;
  /** The application's functions that await it, innermost first. */
  stack: Site[];
}

export interface IncidentTask {
  id: string;
  service: string;
  instance: string;
  /** A scope goes by the name of the task that opened it. */
  name: string;
  kind: 'task' | 'handler' | 'scope';
  /** It has finished, and left its holds behind. */
  ended?: boolean | undefined;
  /** The OpenTelemetry span that was active where it waits, or where it took its hold. */
  trace?: TraceIds | undefined;
  holds: IncidentHold[];
  waits: IncidentWait[];
}

/** Something that a `suspected` verdict assumes. */
export interface Inference {
  kind: 'not-awaited' | 'race' | 'manual-hold' | 'resource' | 'link';
  message: string;
}

/** A deadlock, leak or stall, from detection until it is resolved. It is plain JSON. */
export interface Incident {
  /** The version of this format. */
  format: 1;
  /** Derived from the core, so that every coordinator gives the same one. */
  id: string;
  kind: 'deadlock' | 'leak' | 'stall';
  verdict: 'confirmed' | 'suspected';
  services: string[];
  resources: IncidentResource[];
  tasks: IncidentTask[];
  /** Requests queued behind the core, not counting its own. */
  blockedBehind: number;
  inferences: Inference[];
  /** The id of the task whose wait `break` has chosen to fail. */
  victim?: string | undefined;
  /** Who emits it to OpenTelemetry. */
  telemetry?: IncidentTelemetry | undefined;
  /** ISO 8601. */
  detectedAt: string;
  resolvedAt?: string | undefined;
  /** `cleared` by itself, `broken` by us, or `lost`: an agent went away, so its state is unknown. */
  resolution?: 'cleared' | 'broken' | 'lost' | undefined;
  /**
   * On a withdrawn stall: the id of the deadlock or leak that accounts for it. Its queue is still
   * stuck, but its `resolution` is `cleared`, since older readers refuse a value that they do not
   * know.
   */
  supersededBy?: string | undefined;
}

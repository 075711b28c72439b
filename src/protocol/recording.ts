import type { InstanceState, InTransit, Missing, SnapshotSettings } from './snapshot.js';
import type { Json } from './state.js';

/** When something happened: no earlier and no later than this, in milliseconds from `startedAt`. */
export type Interval = [earliest: number, latest: number];

/** One turn of an agent's event loop. */
export interface RecordedEvent {
  time: Interval;
  /** The variables that it changed. */
  set?: Record<string, Json> | undefined;
}

export interface RecordedInstance extends InstanceState {
  /** When `variables` began to hold, as far as is known, and when the last state stopped being watched. */
  start: Interval;
  end: Interval;
  events: RecordedEvent[];
}

/** An event, by the index of its instance and its own. */
export type Place = [instance: number, event: number];

export interface RecordedMessage extends Pick<InTransit, 'kind' | 'channel' | 'name' | 'payload'> {
  /** Absent if it was in transit at the start, or at the end. */
  sent?: Place | undefined;
  received?: Place | undefined;
}

/** What happened between two consistent cuts. It is plain JSON. */
export interface Recording {
  /** The version of this format. */
  format: 1;
  /** ISO 8601. */
  startedAt: string;
  durationMs: number;
  /** The drift between clocks that its intervals allow for, in parts per million. */
  driftPpm: number;
  instances: RecordedInstance[];
  messages: RecordedMessage[];
  missing: Missing[];
}

export interface RecordSettings extends Pick<SnapshotSettings, 'timeoutMs' | 'outside'> {
  /** Up to ten minutes. */
  durationMs: number;
  /** How fast any agent's clock may drift from the coordinator's, in parts per million. Default: 200. */
  driftPpm?: number | undefined;
}

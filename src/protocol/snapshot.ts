import type { Json } from './state.js';

/** One agent's variables. */
export interface InstanceState<V = Record<string, Json>> {
  service: string;
  instance: string;
  variables: V;
}

export interface InTransit {
  /** Services. Null where no agent is known to be that end, as for a job that was queued long ago. */
  from: string | null;
  to: string | null;
  kind: 'request' | 'response' | 'message';
  channel: string;
  /** The call's label, or the queue's name. */
  name: string;
  /** What `capture` returned for it. */
  payload?: Json | undefined;
  /** Its virtual time, if it was sent with one. */
  time?: number | undefined;
}

export interface Missing {
  kind: 'agent' | 'channel';
  name: string;
  reason: string;
}

/** A consistent state of the whole system. It is plain JSON. It can be relied on if nothing is `missing`. */
export interface Snapshot {
  /** The version of this format. */
  format: 1;
  /** ISO 8601. */
  takenAt: string;
  instances: InstanceState[];
  inTransit: InTransit[];
  missing: Missing[];
  /** Set on the two-phase form, which does not look for messages in transit. */
  statesOnly?: true | undefined;
}

export interface SnapshotSettings {
  /** 2 gives the variables alone, in two waves where every channel allows it. Default: 3. */
  phases?: 2 | 3 | undefined;
  /** Which of the consistent cuts between the first two waves. Default: `latest`. */
  cut?: 'latest' | 'earliest' | undefined;
  /** How long to wait for queued messages to be delivered. Default: 2000. */
  timeoutMs?: number | undefined;
  /** Calls whose label contains one of these leave the system, and are not missed. */
  outside?: readonly string[] | undefined;
}

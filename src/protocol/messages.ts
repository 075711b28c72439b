import { CAPABILITIES } from './capabilities.js';
import type { WaitsQuery, WaitsReading } from './entries.js';
import type { Incident } from './incident.js';
import type { Overview, OverviewQuery } from './overview.js';
import type { SliceQuery, SliceReading } from './slices.js';
import type { Snapshot, SnapshotSettings } from './snapshot.js';
import type { Answer, Condition, Tally } from './state.js';

/** Raised only for a change that an older peer would misread. Unknown fields are ignored. */
export const PROTOCOL_VERSION = 1;

/** The watch that every coordinator runs, and every agent may ask for from the start. */
export const DEADLOCK_WATCH = 'deadlock';

export type Topology = 'star' | 'tree' | 'ring';

/** What a wave asks for. */
export interface Query {
  waits?: WaitsQuery | undefined;
  conditions?: Condition[] | undefined;
  slice?: SliceQuery | undefined;
  overview?: OverviewQuery | undefined;
}

/** One agent's answer, with a part for each part of the query. */
export interface Reading {
  waits?: WaitsReading | undefined;
  answers?: Answer[] | undefined;
  slice?: SliceReading | undefined;
  overview?: Overview | undefined;
}

export interface Report extends Reading {
  instance: string;
  service: string;
}

export interface Hello {
  type: 'hello';
  version: number;
  instance: string;
  service: string;
  addresses: string[];
  /** It was running for a while before it could join. */
  rejoining?: boolean | undefined;
  capabilities?: readonly string[] | undefined;
}

export interface Wave {
  type: 'wave';
  /** Rises with every wave of one initiator. */
  id: number;
  /** Each watch has its own dirty bits and its own requests. */
  watch: string;
  /** A second wave names the first wave of its evaluation. */
  follows?: number | undefined;
  query: Query;
  /** The agents to pass it on to. In a ring, `reports` are those gathered so far. */
  route?: { topology: 'tree' | 'ring'; instances: string[]; reports: Report[] } | undefined;
}

export interface Reply {
  type: 'reply';
  id: number;
  reports: Report[];
}

/** Asks for an evaluation, after a relevant event. */
export interface Request {
  type: 'request';
  watch: string;
  /** The calls that its holders wait for, which saves the wave that would have found them. */
  keys?: string[] | undefined;
}

export interface Listening {
  type: 'listening';
  addresses: string[];
}

/** An incident that was raised or, with `resolvedAt`, resolved. */
export interface Notice {
  type: 'notice';
  incident: Incident;
  /** The receiver's entries that the incident rests on. It is over when one of them is. */
  anchors: string[];
  /** The wait to fail, if it is the receiver's. */
  victim?: string | undefined;
}

/** An incident that the agent's embedded coordinator found, and that no wave will find again. */
export interface Found {
  type: 'found';
  incident: Incident;
  anchors: string[];
}

/** A watch is over. */
export interface Unwatch {
  type: 'unwatch';
  watch: string;
}

/** The agent is closing, or its process is exiting. `tallies` are its counted channels' last. */
export interface Goodbye {
  type: 'goodbye';
  tallies: Tally[];
  /** It has had a fault. Its process goes on, so it must not be taken for idle. */
  disabled?: boolean | undefined;
}

/** An agent starts a snapshot. Agents open no port, so their coordinator carries the waves. */
export interface Ask {
  type: 'ask';
  id: number;
  settings: SnapshotSettings;
}

export interface Answered {
  type: 'answered';
  id: number;
  snapshot?: Snapshot | undefined;
  error?: string | undefined;
}

export interface Welcome {
  type: 'welcome';
  version: number;
  capabilities?: readonly string[] | undefined;
}

export const WELCOME: Welcome = {
  type: 'welcome',
  version: PROTOCOL_VERSION,
  capabilities: CAPABILITIES,
};

export type ToCoordinator = Hello | Reply | Request | Listening | Goodbye | Ask | Found;
export type ToAgent = Welcome | Wave | Reply | Notice | Unwatch | Answered;

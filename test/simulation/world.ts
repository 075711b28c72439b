import type { Awaited } from '../../src/protocol/entries.js';

/** The true state of the simulated application. The detector never sees it; the oracle sees no other. */

export interface TrueTask {
  id: string;
  waits: Set<TrueWait>;
}

export interface TrueHold {
  task: TrueTask;
  weight: number;
  manual: boolean;
}

export interface TrueResource {
  capacity: number;
  ordered: boolean;
  holds: Set<TrueHold>;
  line: TrueWait[];
}

export interface TrueWait {
  awaited: Awaited;
  slots?: { resource: TrueResource; weight: number } | undefined;
  /** The handler that has yet to answer, or the children that have yet to finish. */
  tasks?: { running: Set<TrueTask>; need: number } | undefined;
}

export type World = Set<TrueTask>;

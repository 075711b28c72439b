import type { Site } from './incident.js';

/** A look at one agent for people. It is one reading, so it proves nothing across agents. */

export interface OverviewQuery {
  /** Also list the tasks, with the lines that they wait on. */
  tasks: boolean;
}

export interface ResourceOverview {
  id: string;
  name: string;
  kind: string;
  /** Null if it is endless, or is a lock in a server. */
  capacity: number | null;
  held: number;
  waiters: number;
}

export interface TaskOverview {
  id: string;
  name: string;
  kind: 'task' | 'handler' | 'scope';
  /** The task that opened it. */
  parent?: string | undefined;
  ageMs: number;
  /** Such as `pool "db"`. */
  holds: string[];
  waits: { label: string; site?: Site | undefined }[];
}

export interface Overview {
  /** The busiest first. */
  resources: ResourceOverview[];
  resourceCount: number;
  /** The oldest first. */
  tasks: TaskOverview[];
  taskCount: number;
}

/** An entry of `GET /v1/status` and `GET /v1/dump`. An agent that did not answer has no `overview`. */
export interface AgentOverview {
  service: string;
  instance: string;
  overview?: Overview | undefined;
}

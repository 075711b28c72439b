import type { EventEmitter } from 'node:events';
import type { Incident } from '../protocol/incident.js';

export interface CoordinatorOptions {
  /** 0 picks a free one. Default: 7450. */
  port?: number | undefined;
  /** Default: 127.0.0.1. */
  host?: string | undefined;
  /** If set, agents and API clients must present it. */
  token?: string | undefined;
  /** `reachable` reads only the agents that a suspect's calls lead to. Default: `all`. */
  reach?: 'all' | 'reachable' | undefined;
  /** `bounded` evaluates after relevant events only; `basic` never stops. Default: `bounded`. */
  algorithm?: 'bounded' | 'basic' | undefined;
  /** How long a wave waits for an agent before it goes on without. Default: 1000. */
  waveTimeoutMs?: number | undefined;
}

export interface CoordinatorEvents {
  /** Raised once, and once more with the same id if `suspected` becomes `confirmed`. */
  deadlock: [incident: Incident];
  leak: [incident: Incident];
  stall: [incident: Incident];
  resolved: [incident: Incident];
}

export interface Coordinator extends EventEmitter<CoordinatorEvents> {
  /** The address to give to agents. */
  readonly url: string;
  /**
   * Evaluates now, and gives the open incidents.
   *
   * @example
   * for (const incident of await coordinator.check()) console.log(formatIncident(incident));
   */
  check(): Promise<Incident[]>;
  /** Safe to call twice. */
  close(): Promise<void>;
}

export const SIGNALS = ['traces', 'metrics'] as const;
export type Signal = (typeof SIGNALS)[number];

/** An OpenTelemetry span, by its W3C ids. */
export interface TraceIds {
  traceId: string;
  spanId: string;
  sampled: boolean;
}

export const AGENT = 'agent';
export const COORDINATOR = 'coordinator';

/**
 * Who should emit each signal, in one agent's view: the agent if it has an SDK, or else the asking
 * coordinator if the agent has chosen it.
 */
export type Nominations = { [S in Signal]?: typeof AGENT | typeof COORDINATOR | undefined };

/** For each signal, the agent instance that emits it, or `coordinator` for the one that raised this copy. */
export type IncidentTelemetry = { [S in Signal]?: string | undefined } & {
  /** How long the newest of its slot requests had waited when it was found. */
  waitedMs?: number | undefined;
};

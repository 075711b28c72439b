import {
  INITIATOR_DEFAULTS,
  type Initiator,
  type InitiatorOptions,
} from '../../initiator/initiator.js';
import type { Incident } from '../../protocol/incident.js';
import { countMessage } from '../../telemetry/metrics.js';
import { exportedSignals } from '../../telemetry/sdk.js';
import { AgentSockets } from '../agent-sockets.js';
import type { CoordinatorOptions } from '../coordinator-api.js';
import { guardedClock, type Log } from '../log.js';
import { Queries } from '../queries.js';

export type MakeInitiator = (options: InitiatorOptions) => Initiator;

/** All that a coordinator has only while it leads. Outside a fleet, one term lasts its whole life. */
export class Term {
  readonly initiator: Initiator;
  readonly sockets: AgentSockets;
  readonly queries: Queries;

  constructor(
    make: MakeInitiator,
    options: CoordinatorOptions,
    log: Log,
    onIncident: (incident: Incident) => void,
  ) {
    this.initiator = make({
      topology: 'star',
      reach: options.reach ?? INITIATOR_DEFAULTS.reach,
      algorithm: options.algorithm ?? INITIATOR_DEFAULTS.algorithm,
      waveTimeoutMs: options.waveTimeoutMs ?? INITIATOR_DEFAULTS.waveTimeoutMs,
      clock: guardedClock(log),
      send: (instance, message) => {
        countMessage('coordinator', 'sent', message.type);
        this.sockets.send(instance, message);
      },
      onMessage: ({ type }) => countMessage('coordinator', 'received', type),
      signals: exportedSignals,
      onIncident,
    });
    this.sockets = new AgentSockets(this.initiator, log);
    this.queries = new Queries(this.initiator, new Map(Object.entries(options.predicates ?? {})));
  }

  close(): void {
    this.queries.close();
    this.initiator.close();
    this.sockets.close();
  }
}

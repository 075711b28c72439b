import { EventEmitter } from 'node:events';
import { INITIATOR_DEFAULTS, Initiator } from '../detection/initiator.js';
import type { Detection } from '../detection/predicate.js';
import type { Incident } from '../protocol/incident.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { COORDINATOR } from '../protocol/telemetry.js';
import { emitSafely, eventOf, printWarning } from '../report/emit.js';
import { IncidentEmitter } from '../report/otel/incidents.js';
import { countMessage } from '../report/otel/metrics.js';
import { exportedSignals } from '../report/otel/sdk.js';
import { emitViolation } from '../report/otel/spans.js';
import { AgentSockets } from './agent-sockets.js';
import { ClientSockets } from './client-sockets.js';
import type {
  Coordinator,
  CoordinatorEvents,
  CoordinatorOptions,
  DrainedOptions,
  Invariant,
  SnapshotOptions,
  Violation,
  VirtualTimeOptions,
} from './coordinator-api.js';
import { openFileHistory } from './file-history.js';
import { type History, MemoryHistory } from './history.js';
import type { ApiState } from './http-api.js';
import { createLog, guardedClock, type Log } from './log.js';
import { checkOptions } from './options.js';
import { Queries } from './queries.js';
import { CoordinatorServer } from './server.js';

class ServerCoordinator extends EventEmitter<CoordinatorEvents> implements Coordinator {
  readonly url: string;
  readonly #initiator: Initiator;
  readonly #sockets: AgentSockets;
  readonly #clients: ClientSockets;
  readonly #queries: Queries;
  readonly #telemetry = new IncidentEmitter(COORDINATOR);
  #closing: Promise<void> | undefined;

  constructor(
    private readonly server: CoordinatorServer,
    private readonly history: History,
    log: Log,
    options: CoordinatorOptions,
  ) {
    super();
    this.url = server.url;
    this.#clients = new ClientSockets(
      {
        check: () => this.check(),
        drained: ({ services }: DrainedOptions, waiting) => this.drained({ services, ...waiting }),
        detect: ({ name }: { name: string }, waiting) => this.detect(String(name), waiting),
        snapshot: (params: SnapshotOptions, waiting) => this.snapshot({ ...params, ...waiting }),
        virtualTime: (params: VirtualTimeOptions, waiting) =>
          this.virtualTime({ ...params, ...waiting }),
      },
      log,
    );
    this.#initiator = new Initiator({
      topology: 'star',
      reach: options.reach ?? INITIATOR_DEFAULTS.reach,
      algorithm: options.algorithm ?? INITIATOR_DEFAULTS.algorithm,
      waveTimeoutMs: options.waveTimeoutMs ?? INITIATOR_DEFAULTS.waveTimeoutMs,
      clock: guardedClock(log),
      send: (instance, message) => {
        countMessage('coordinator', 'sent', message.type);
        this.#sockets.send(instance, message);
      },
      onMessage: ({ type }) => countMessage('coordinator', 'received', type),
      signals: exportedSignals,
      onIncident: (incident) => this.#announce(incident),
    });
    this.#sockets = new AgentSockets(this.#initiator, log);
    this.#queries = new Queries(this.#initiator, new Map(Object.entries(options.predicates ?? {})));
    for (const [name, invariant] of Object.entries(options.invariants ?? {}))
      this.invariant(name, invariant);

    const api: ApiState = {
      incidents: () => history.list(this.#initiator.incidents),
      snapshot: (signal) => this.snapshot({ signal }),
      overview: (tasks) => new Promise((resolve) => this.#initiator.overview({ tasks }, resolve)),
      agents: () => [...this.#initiator.roster.members.values()],
    };
    server.serve({
      api,
      agents: this.#sockets,
      clients: this.#clients,
      ready: () => !this.#closing,
    });
  }

  async check(): Promise<Incident[]> {
    await new Promise<void>((resolve) => this.#initiator.check(resolve));
    if (this.#closing) throw new Error('coordinator.check: the coordinator is closed');
    return this.#initiator.incidents;
  }

  drained(options?: DrainedOptions): Promise<void> {
    return this.#queries.drained(options);
  }

  detect(...args: Parameters<Coordinator['detect']>): Promise<Detection> {
    return this.#queries.detect(...args);
  }

  snapshot(options?: SnapshotOptions): Promise<Snapshot> {
    return this.#queries.snapshot(options);
  }

  virtualTime(options?: VirtualTimeOptions): Promise<number> {
    return this.#queries.virtualTime(options);
  }

  invariant(name: string, invariant: Invariant): () => void {
    const raise = (violation: Violation): void => {
      this.#clients.broadcast({ type: 'violation', ...violation });
      emitViolation(name, violation.snapshot);
      emitSafely(this, 'violation', violation);
    };
    return this.#queries.invariant(name, invariant, raise, printWarning);
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    this.#queries.close();
    this.#initiator.close();
    this.#sockets.close();
    this.#clients.close();
    await this.server.close();
    await this.history.close();
  }

  #announce(incident: Incident): void {
    this.history.record(incident);
    this.#clients.broadcast({ type: 'incident', incident });
    this.#telemetry.emit(incident);
    emitSafely(this, eventOf(incident), incident);
  }
}

/**
 * Starts a coordinator that agents can dial.
 *
 * @example
 * const coordinator = await createCoordinator({ port: 7450 });
 * coordinator.on('deadlock', (incident) => console.error(formatIncident(incident)));
 */
export async function createCoordinator(options: CoordinatorOptions = {}): Promise<Coordinator> {
  checkOptions(options);
  const log = createLog(options.onLog);
  // The port comes first, so that a second coordinator started by mistake leaves the file alone.
  const server = await CoordinatorServer.listen(options, log);
  try {
    const history =
      options.history === undefined
        ? new MemoryHistory()
        : await openFileHistory(options.history, log);
    return new ServerCoordinator(server, history, log, options);
  } catch (error) {
    await server.close();
    throw error;
  }
}

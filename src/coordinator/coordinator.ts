import { EventEmitter } from 'node:events';
import type { Detection } from '../detection/predicates/predicate.js';
import { Initiator } from '../initiator/initiator.js';
import type { Incident } from '../protocol/incident.js';
import type { InvariantStatus } from '../protocol/invariant.js';
import type { Recording } from '../protocol/recording.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { COORDINATOR } from '../protocol/telemetry.js';
import { emitSafely, eventOf } from '../report/emit.js';
import { IncidentEmitter } from '../telemetry/incidents.js';
import { emitViolation } from '../telemetry/spans.js';
import { parseFleetUrl } from '../transport/address.js';
import { Arguments } from '../util/arguments.js';
import type { Cancel } from '../util/clock.js';
import { ClientSockets } from './client-sockets.js';
import type {
  Coordinator,
  CoordinatorEvents,
  CoordinatorOptions,
  DrainedOptions,
  Invariant,
  RecordOptions,
  SnapshotOptions,
  VirtualTimeOptions,
} from './coordinator-api.js';
import { openFileHistory } from './file-history.js';
import { Fleet } from './fleet/fleet.js';
import { type MakeInitiator, Term } from './fleet/term.js';
import { MemoryHistory } from './history.js';
import { type Api, durationOf } from './http-api.js';
import { InvariantMonitor } from './invariant-monitor.js';
import { createLog, type Log } from './log.js';
import { checkOptions } from './options.js';
import { checkInvariant } from './queries.js';
import { CoordinatorServer } from './server.js';

const STANDBY = 'this coordinator is a standby. Ask the leader, whose /readyz answers 200.';
const STANDBY_UPGRADE = 'HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\n';

interface RunningInvariant {
  monitor: InvariantMonitor;
  stop: Cancel;
}

class ServerCoordinator extends EventEmitter<CoordinatorEvents> implements Coordinator {
  readonly url: string;
  readonly #server: CoordinatorServer;
  readonly #history: MemoryHistory;
  readonly #fleet: Fleet | undefined;
  readonly #newTerm: (make: MakeInitiator) => Term;
  readonly #clients: ClientSockets;
  /** Keyed by the function that starts the invariant, which is called again in every term. */
  readonly #invariants = new Map<(term: Term) => RunningInvariant, RunningInvariant | undefined>();
  readonly #telemetry = new IncidentEmitter(COORDINATOR);
  #term: Term | undefined;
  #closing: Promise<void> | undefined;

  constructor(
    server: CoordinatorServer,
    history: MemoryHistory,
    fleet: Fleet | undefined,
    log: Log,
    options: CoordinatorOptions,
  ) {
    super();
    this.url = server.url;
    this.#server = server;
    this.#history = history;
    this.#fleet = fleet;
    this.#newTerm = (make) => new Term(make, options, log, (incident) => this.#announce(incident));
    this.#clients = new ClientSockets(
      {
        check: () => this.check(),
        invariants: () => this.invariants(),
        drained: ({ services }: DrainedOptions, waiting) => this.drained({ services, ...waiting }),
        detect: ({ name }: { name: string }, waiting) => this.detect(String(name), waiting),
        snapshot: (params: SnapshotOptions, waiting) => this.snapshot({ ...params, ...waiting }),
        record: (params: RecordOptions, waiting) => this.record({ ...params, ...waiting }),
        virtualTime: (params: VirtualTimeOptions, waiting) =>
          this.virtualTime({ ...params, ...waiting }),
      },
      log,
    );
    if (!fleet) this.#lead((settings) => new Initiator(settings));
    for (const [name, invariant] of Object.entries(options.invariants ?? {}))
      this.invariant(name, invariant);

    const overview = (tasks: boolean): Promise<unknown> =>
      new Promise((resolve) => this.#leading('overview').initiator.overview({ tasks }, resolve));
    const api: Api = {
      '/v1/snapshot': (signal) => this.snapshot({ signal }),
      '/v1/recording': (signal, request) =>
        this.record({ durationMs: durationOf(request), signal }),
      '/v1/incidents': () =>
        (fleet?.history ?? history).list(this.#term?.initiator.incidents ?? []),
      '/v1/agents': () => [...(this.#term?.initiator.roster.members.values() ?? [])],
      '/v1/invariants': () => this.invariants(),
      '/v1/status': () => overview(false),
      '/v1/dump': () => overview(true),
    };
    server.serve({
      api,
      agents: {
        accept: (request, stream, head) => {
          if (this.#term) this.#term.sockets.accept(request, stream, head);
          else stream.end(STANDBY_UPGRADE, () => stream.destroy());
        },
      },
      clients: this.#clients,
      ready: () => !this.#closing && fleet?.leading !== false,
    });
  }

  /** In a fleet, waits for the outcome of the first bid for the lease. */
  static async start(coordinator: ServerCoordinator): Promise<Coordinator> {
    await coordinator.#fleet?.run({
      lead: (make) => coordinator.#lead(make),
      standBy: () => {
        coordinator.#term?.close();
        coordinator.#term = undefined;
      },
      announce: (incident) => coordinator.#announce(incident),
    });
    return coordinator;
  }

  async check(): Promise<Incident[]> {
    const term = this.#leading('check');
    await new Promise<void>((resolve) => term.initiator.check(resolve));
    await this.#fleet?.sync();
    if (this.#closing) throw new Error('coordinator.check: the coordinator is closed');
    if (term !== this.#term) throw new Error(`coordinator.check: ${STANDBY}`);
    return term.initiator.incidents;
  }

  async drained(options?: DrainedOptions): Promise<void> {
    return this.#leading('drained').queries.drained(options);
  }

  async detect(...args: Parameters<Coordinator['detect']>): Promise<Detection> {
    return this.#leading('detect').queries.detect(...args);
  }

  async snapshot(options?: SnapshotOptions): Promise<Snapshot> {
    return this.#leading('snapshot').queries.snapshot(options);
  }

  async record(options: RecordOptions): Promise<Recording> {
    return this.#leading('record').queries.record(options);
  }

  async virtualTime(options?: VirtualTimeOptions): Promise<number> {
    return this.#leading('virtualTime').queries.virtualTime(options);
  }

  async invariants(): Promise<InvariantStatus[]> {
    this.#leading('invariants');
    if (this.#closing) throw new Error('coordinator.invariants: the coordinator is closed');
    return [...this.#invariants.values()].flatMap((running) => running?.monitor.status ?? []);
  }

  invariant(name: string, invariant: Invariant): () => void {
    checkInvariant(new Arguments('coordinator.invariant'), name, invariant);
    const start = (term: Term): RunningInvariant => {
      const monitor = new InvariantMonitor(name, {
        violated: (violation) => {
          this.#clients.broadcast({ type: 'violation', ...violation });
          emitViolation(name, violation.snapshot);
          emitSafely(this, 'violation', violation);
        },
        changed: (status) => {
          this.#clients.broadcast({ type: 'invariant', status });
          emitSafely(this, 'invariant', status);
        },
      });
      return { monitor, stop: term.queries.invariant(invariant, monitor) };
    };
    this.#invariants.set(start, this.#term && start(this.#term));
    return () => {
      this.#invariants.get(start)?.stop();
      this.#invariants.delete(start);
    };
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    if (this.#fleet) await this.#fleet.close();
    this.#term?.close();
    this.#clients.close();
    await this.#server.close();
    await this.#history.close();
  }

  #lead(make: MakeInitiator): void {
    const term = this.#newTerm(make);
    this.#term = term;
    for (const start of this.#invariants.keys()) this.#invariants.set(start, start(term));
  }

  #leading(method: string): Term {
    if (this.#term && this.#fleet?.leading !== false) return this.#term;
    throw new Error(
      `coordinator.${method}: ${this.#closing ? 'the coordinator is closed' : STANDBY}`,
    );
  }

  #announce(incident: Incident): void {
    this.#history.record(incident);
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
  const nats =
    options?.nats === undefined
      ? undefined
      : parseFleetUrl(options.nats, 'createCoordinator: nats');
  checkOptions(options);
  const log = createLog(options.onLog);
  // The port comes first, so that a second coordinator started by mistake leaves the file alone.
  const server = await CoordinatorServer.listen(options, log);
  let fleet: Fleet | undefined;
  try {
    fleet = nats && (await Fleet.open(nats, options.token, server.url, log));
    const history =
      options.history === undefined
        ? new MemoryHistory()
        : await openFileHistory(options.history, log);
    return await ServerCoordinator.start(
      new ServerCoordinator(server, history, fleet, log, options),
    );
  } catch (error) {
    await fleet?.close();
    await server.close();
    throw error;
  }
}

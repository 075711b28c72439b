import { EventEmitter, once } from 'node:events';
import { createServer, type Server, STATUS_CODES } from 'node:http';
import type { AddressInfo } from 'node:net';
import { INITIATOR_DEFAULTS, Initiator } from '../detection/initiator.js';
import type { Detection } from '../detection/predicate.js';
import { CLIENT_PATH } from '../protocol/client.js';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { COORDINATOR } from '../protocol/telemetry.js';
import { emitSafely, eventOf, printWarning } from '../report/emit.js';
import { IncidentEmitter } from '../report/otel/incidents.js';
import { countMessage } from '../report/otel/metrics.js';
import { exportedSignals } from '../report/otel/sdk.js';
import { emitViolation } from '../report/otel/spans.js';
import { systemClock } from '../transport/system-clock.js';
import { CONNECT_PATH } from '../transport/websocket.js';
import { Arguments } from '../util/arguments.js';
import { refusalOf } from './access.js';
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
import { serveDashboard } from './dashboard-files.js';
import { type ApiState, pathOf, sendJson, serveApi } from './http-api.js';
import { isPredicate } from './predicates.js';
import { checkInvariant, Queries } from './queries.js';

const OPTIONS = [
  'port',
  'host',
  'token',
  'reach',
  'algorithm',
  'waveTimeoutMs',
  'predicates',
  'invariants',
];

class ServerCoordinator extends EventEmitter<CoordinatorEvents> implements Coordinator {
  readonly url: string;
  readonly #initiator: Initiator;
  readonly #sockets: AgentSockets;
  readonly #clients = new ClientSockets({
    check: () => this.check(),
    drained: ({ services }: DrainedOptions, waiting) => this.drained({ services, ...waiting }),
    detect: ({ name }: { name: string }, waiting) => this.detect(String(name), waiting),
    snapshot: (params: SnapshotOptions, waiting) => this.snapshot({ ...params, ...waiting }),
    virtualTime: (params: VirtualTimeOptions, waiting) =>
      this.virtualTime({ ...params, ...waiting }),
  });
  readonly #queries: Queries;
  readonly #telemetry = new IncidentEmitter(COORDINATOR);
  readonly #resolved: Incident[] = [];
  #closing: Promise<void> | undefined;

  constructor(
    private readonly server: Server,
    options: CoordinatorOptions,
  ) {
    super();
    const { address, family, port } = server.address() as AddressInfo;
    this.url = `http://${family === 'IPv6' ? `[${address}]` : address}:${port}`;
    this.#initiator = new Initiator({
      topology: 'star',
      reach: options.reach ?? INITIATOR_DEFAULTS.reach,
      algorithm: options.algorithm ?? INITIATOR_DEFAULTS.algorithm,
      waveTimeoutMs: options.waveTimeoutMs ?? INITIATOR_DEFAULTS.waveTimeoutMs,
      clock: systemClock,
      send: (instance, message) => {
        countMessage('coordinator', 'sent', message.type);
        this.#sockets.send(instance, message);
      },
      onMessage: ({ type }) => countMessage('coordinator', 'received', type),
      signals: exportedSignals,
      onIncident: (incident) => this.#announce(incident),
    });
    this.#sockets = new AgentSockets(this.#initiator);
    this.#queries = new Queries(this.#initiator, new Map(Object.entries(options.predicates ?? {})));
    for (const [name, invariant] of Object.entries(options.invariants ?? {}))
      this.invariant(name, invariant);

    const state: ApiState = {
      incidents: () => [...this.#initiator.incidents, ...this.#resolved],
      snapshot: (signal) => this.snapshot({ signal }),
      overview: (tasks) => new Promise((resolve) => this.#initiator.overview({ tasks }, resolve)),
      agents: () => [...this.#initiator.roster.members.values()],
    };
    server.on('request', (request, response) => {
      // The page's files hold no data, and a browser cannot send a token for them.
      if (serveDashboard(pathOf(request), request, response)) return;
      const refusal = refusalOf(request, options.token);
      if (refusal) sendJson(response, refusal.status, { error: refusal.error });
      else serveApi(state, request, response);
    });
    server.on('upgrade', (request, stream, head) => {
      const path = pathOf(request);
      const sockets = path === CONNECT_PATH ? this.#sockets : path === CLIENT_PATH && this.#clients;
      const status = sockets ? refusalOf(request, options.token)?.status : 404;
      if (sockets && status === undefined) return sockets.accept(request, stream, head);
      stream.on('error', () => stream.destroy());
      stream.end(
        `HTTP/1.1 ${status} ${STATUS_CODES[status ?? 404]}\r\nconnection: close\r\n\r\n`,
        () => stream.destroy(),
      );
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
    this.#closing ??= new Promise((resolve) => {
      this.#queries.close();
      this.#initiator.close();
      this.#sockets.close();
      this.#clients.close();
      this.server.close(() => resolve());
      this.server.closeAllConnections();
    });
    return this.#closing;
  }

  #announce(incident: Incident): void {
    if (incident.resolvedAt !== undefined) {
      this.#resolved.unshift(incident);
      this.#resolved.splice(LIMITS.resolvedIncidents);
    }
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
  const check = new Arguments('createCoordinator');
  check.options(options, OPTIONS);
  const { port = 7450, host = '127.0.0.1', reach, algorithm } = options;
  check.integer('port', port, 0, 65535);
  check.optional('text', options, 'host', 'token');
  check.optional('duration', options, 'waveTimeoutMs');
  if (reach !== undefined) check.oneOf('reach', reach, ['all', 'reachable']);
  if (algorithm !== undefined) check.oneOf('algorithm', algorithm, ['bounded', 'basic']);

  check.options(options.predicates ?? {});
  for (const [name, predicate] of Object.entries(options.predicates ?? {})) {
    check.expect(isPredicate(predicate), `predicates.${name} to be a predicate`, predicate);
  }
  check.options(options.invariants ?? {});
  for (const [name, invariant] of Object.entries(options.invariants ?? {}))
    checkInvariant(check, name, invariant);

  const server = createServer();
  // Our HTTP adapter and OpenTelemetry's both wrap `Server.prototype.emit`. This goes round them.
  server.emit = EventEmitter.prototype.emit as Server['emit'];
  server.listen(port, host);
  await once(server, 'listening');
  return new ServerCoordinator(server, options);
}

import { EventEmitter, once } from 'node:events';
import { createServer, type Server, STATUS_CODES } from 'node:http';
import type { AddressInfo } from 'node:net';
import { INITIATOR_DEFAULTS, Initiator } from '../detection/initiator.js';
import type { Detection, Predicate } from '../detection/predicate.js';
import { CLIENT_PATH } from '../protocol/client.js';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { emitSafely, eventOf } from '../report/emit.js';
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
  WaitingOptions,
} from './coordinator-api.js';
import { type ApiState, pathOf, sendJson, serveApi } from './http-api.js';
import { isPredicate, servicesOf, terminated } from './predicates.js';
import { checkWaiting, waitFor } from './waiting.js';

const OPTIONS = ['port', 'host', 'token', 'reach', 'algorithm', 'waveTimeoutMs', 'predicates'];

class ServerCoordinator extends EventEmitter<CoordinatorEvents> implements Coordinator {
  readonly url: string;
  readonly #initiator: Initiator;
  readonly #sockets: AgentSockets;
  readonly #clients = new ClientSockets({
    check: () => this.check(),
    drained: ({ services }: DrainedOptions, waiting) => this.drained({ services, ...waiting }),
    detect: ({ name }: { name: string }, waiting) => this.detect(String(name), waiting),
  });
  readonly #predicates: Map<string, Predicate>;
  readonly #resolved: Incident[] = [];
  #closing: Promise<void> | undefined;

  constructor(
    private readonly server: Server,
    options: CoordinatorOptions,
  ) {
    super();
    const { address, family, port } = server.address() as AddressInfo;
    this.url = `http://${family === 'IPv6' ? `[${address}]` : address}:${port}`;
    this.#predicates = new Map(Object.entries(options.predicates ?? {}));
    this.#initiator = new Initiator({
      topology: 'star',
      reach: options.reach ?? INITIATOR_DEFAULTS.reach,
      algorithm: options.algorithm ?? INITIATOR_DEFAULTS.algorithm,
      waveTimeoutMs: options.waveTimeoutMs ?? INITIATOR_DEFAULTS.waveTimeoutMs,
      clock: systemClock,
      send: (instance, message) => this.#sockets.send(instance, message),
      onIncident: (incident) => this.#announce(incident),
    });
    this.#sockets = new AgentSockets(this.#initiator);

    const state: ApiState = {
      incidents: () => [...this.#initiator.incidents, ...this.#resolved],
      agents: () => [...this.#initiator.roster.members.values()],
    };
    server.on('request', (request, response) => {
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

  async drained(options: DrainedOptions = {}): Promise<void> {
    const check = new Arguments('coordinator.drained');
    checkWaiting(check, options, ['services']);
    await this.#watch(check.caller, terminated({ services: servicesOf(check, options) }), options);
  }

  async detect(predicate: Predicate | string, options: WaitingOptions = {}): Promise<Detection> {
    const check = new Arguments('coordinator.detect');
    const found = typeof predicate === 'string' ? this.#predicates.get(predicate) : predicate;
    const names = [...this.#predicates.keys()].join(', ') || 'it has none';
    check.expect(
      isPredicate(found),
      `a predicate, or the name of one of the coordinator's (${names})`,
      predicate,
    );
    checkWaiting(check, options, []);
    return this.#watch(check.caller, found as Predicate, options);
  }

  #watch(caller: string, predicate: Predicate, options: WaitingOptions): Promise<Detection> {
    return waitFor(caller, options, ({ resolve, reject, progress }) =>
      this.#initiator.detect(predicate, {
        found: (instances) => resolve({ detectedAt: new Date().toISOString(), instances }),
        failed: reject,
        progress,
      }),
    );
  }

  close(): Promise<void> {
    this.#closing ??= new Promise((resolve) => {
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

  const server = createServer().listen(port, host);
  await once(server, 'listening');
  return new ServerCoordinator(server, options);
}

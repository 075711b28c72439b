import { EventEmitter, once } from 'node:events';
import { createServer, type Server, STATUS_CODES } from 'node:http';
import type { AddressInfo } from 'node:net';
import { INITIATOR_DEFAULTS, Initiator } from '../detection/initiator.js';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { emitSafely, eventOf } from '../report/emit.js';
import { systemClock } from '../transport/system-clock.js';
import { CONNECT_PATH } from '../transport/websocket.js';
import { Arguments } from '../util/arguments.js';
import { refusalOf } from './access.js';
import { AgentSockets } from './agent-sockets.js';
import type { Coordinator, CoordinatorEvents, CoordinatorOptions } from './coordinator-api.js';
import { type ApiState, pathOf, sendJson, serveApi } from './http-api.js';

const OPTIONS = ['port', 'host', 'token', 'reach', 'algorithm', 'waveTimeoutMs'];

class ServerCoordinator extends EventEmitter<CoordinatorEvents> implements Coordinator {
  readonly url: string;
  readonly #initiator: Initiator;
  readonly #sockets: AgentSockets;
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
      const status =
        pathOf(request) === CONNECT_PATH ? refusalOf(request, options.token)?.status : 404;
      if (status === undefined) return this.#sockets.accept(request, stream, head);
      stream.on('error', () => stream.destroy());
      stream.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nconnection: close\r\n\r\n`, () =>
        stream.destroy(),
      );
    });
  }

  async check(): Promise<Incident[]> {
    await new Promise<void>((resolve) => this.#initiator.check(resolve));
    if (this.#closing) throw new Error('coordinator.check: the coordinator is closed');
    return this.#initiator.incidents;
  }

  close(): Promise<void> {
    this.#closing ??= new Promise((resolve) => {
      this.#initiator.close();
      this.#sockets.close();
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

  const server = createServer().listen(port, host);
  await once(server, 'listening');
  return new ServerCoordinator(server, options);
}

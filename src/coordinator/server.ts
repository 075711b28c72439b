import { EventEmitter, once } from 'node:events';
import { createServer, type IncomingMessage, type Server, STATUS_CODES } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { CLIENT_PATH } from '../protocol/client.js';
import { LIMITS } from '../protocol/limits.js';
import { CONNECT_PATH } from '../transport/websocket.js';
import { messageOf } from '../util/errors.js';
import { pageRefusal, type Refusal, tokenRefusal } from './access.js';
import type { CoordinatorOptions } from './coordinator-api.js';
import { serveDashboard } from './dashboard-files.js';
import { type Api, pathOf, sendJson, serveApi } from './http-api.js';
import { guarded, type Log } from './log.js';
import { DEFAULT_HOST, DEFAULT_PORT } from './options.js';

interface Sockets {
  /** Returns a refusal if there is no room for another connection. */
  refusal?(): Refusal | undefined;
  accept(request: IncomingMessage, stream: Duplex, head: Buffer): void;
}

interface Routes {
  api: Api;
  agents: Sockets;
  clients: Sockets;
  /** What `/readyz` says. */
  ready(): boolean;
}

const REQUEST_TIMEOUT_MS = 10_000;
const NO_SOCKET: Refusal = { status: 404, error: `expected ${CONNECT_PATH} or ${CLIENT_PATH}` };
const STARTING: Refusal = { status: 503, error: 'the coordinator is starting' };
const BUSY: Refusal = {
  status: 429,
  error: `expected at most ${LIMITS.requests} requests at once`,
};

function serverFor(tls: CoordinatorOptions['tls']): Server {
  const timeouts = { requestTimeout: REQUEST_TIMEOUT_MS, connectionsCheckingInterval: 1000 };
  if (!tls) return createServer(timeouts);
  try {
    return createTlsServer({ ...timeouts, ...tls, handshakeTimeout: REQUEST_TIMEOUT_MS });
  } catch (cause) {
    const expected = 'expected tls to be a certificate and its unencrypted key';
    throw new TypeError(`createCoordinator: ${expected} (${messageOf(cause)})`, { cause });
  }
}

/** A coordinator's one port: who may use it, and which part answers what. */
export class CoordinatorServer {
  readonly url: string;
  readonly #connections = new Set<Socket>();
  #routes: Routes | undefined;
  #requests = 0;

  static async listen(options: CoordinatorOptions, log: Log): Promise<CoordinatorServer> {
    const server = serverFor(options.tls);
    // Our HTTP adapter and OpenTelemetry's both wrap `Server.prototype.emit`. This goes round them.
    server.emit = EventEmitter.prototype.emit as Server['emit'];
    server.maxConnections = LIMITS.connections;
    server.listen(options.port ?? DEFAULT_PORT, options.host ?? DEFAULT_HOST);
    await once(server, 'listening');
    return new CoordinatorServer(server, options, log);
  }

  private constructor(
    private readonly server: Server,
    { tls, token }: CoordinatorOptions,
    private readonly log: Log,
  ) {
    const { address, family, port } = server.address() as AddressInfo;
    this.url = `${tls ? 'https' : 'http'}://${family === 'IPv6' ? `[${address}]` : address}:${port}`;
    server.on('error', (error) => log({ event: 'fault', message: messageOf(error) }));
    server.on('connection', (socket) => {
      this.#connections.add(socket.once('close', () => this.#connections.delete(socket)));
    });
    server.on('request', (request, response) => {
      const path = pathOf(request);
      const refuse = (refusal: Refusal): void =>
        sendJson(response, this.#logged(request, refusal), { error: refusal.error });
      const foreign = pageRefusal(request.headers, token);
      if (foreign) return refuse(foreign);
      if (path === '/healthz' || path === '/readyz') {
        const ok = path === '/healthz' || this.#routes?.ready() === true;
        return sendJson(response, ok ? 200 : 503, { ok });
      }
      // The page's files hold no data, and a browser cannot send a token for them.
      if (serveDashboard(path, request, response)) return;
      const refusal = tokenRefusal(request.headers, token);
      if (refusal) return refuse(refusal);
      if (!this.#routes) return refuse(STARTING);
      if (this.#requests >= LIMITS.requests) return refuse(BUSY);
      this.#requests += 1;
      void serveApi(this.#routes.api, request, response).finally(() => {
        this.#requests -= 1;
      });
    });
    server.on('upgrade', (request, stream, head) => {
      stream.on('error', () => stream.destroy());
      const path = pathOf(request);
      const { agents, clients } = this.#routes ?? {};
      const sockets = path === CONNECT_PATH ? agents : path === CLIENT_PATH ? clients : undefined;
      const refusal =
        pageRefusal(request.headers, token) ??
        tokenRefusal(request.headers, token) ??
        sockets?.refusal?.();
      if (sockets && !refusal) return guarded(log, () => sockets.accept(request, stream, head));
      const status = this.#logged(request, refusal ?? (this.#routes ? NO_SOCKET : STARTING));
      stream.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nconnection: close\r\n\r\n`, () =>
        stream.destroy(),
      );
    });
  }

  /** Until this is called, the server is alive and not ready. */
  serve(routes: Routes): void {
    this.#routes = routes;
  }

  close(): Promise<void> {
    return new Promise((resolve) => {
      this.server.close(() => resolve());
      // `closeAllConnections` would miss those that are still in a TLS handshake.
      for (const socket of this.#connections) socket.destroy();
    });
  }

  #logged({ socket }: IncomingMessage, { status, error }: Refusal): number {
    this.log({ event: 'refused', address: socket.remoteAddress, message: error });
    return status;
  }
}

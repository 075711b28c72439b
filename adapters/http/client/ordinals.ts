import type { Socket } from 'node:net';
import { type Endpoints, endpointsOf } from '../identity/connection.js';

/** A client connection. It outlasts its socket, so that a snapshot can still name its requests. */
export interface Connection {
  /** Undefined until it is established. */
  endpoints: Endpoints | undefined;
  /** Its requests so far. Undefined if some were missed, or it is no longer plain HTTP/1.1. */
  count: number | undefined;
}

/**
 * Counts the requests on client connections. A count is right only if no request was missed, so a
 * new counter is needed after any time spent not watching.
 */
export class Ordinals {
  readonly #connections = new WeakMap<Socket, Connection>();

  /** Counts a request. Call before its first byte is written. */
  next(socket: Socket): Connection {
    const connection = this.#connectionOf(socket);
    if (connection.count !== undefined) connection.count += 1;
    return connection;
  }

  /** The connection carries something other than plain HTTP/1.1 from here on. */
  abandon(socket: Socket): void {
    this.#connectionOf(socket).count = undefined;
  }

  #connectionOf(socket: Socket): Connection {
    const known = this.#connections.get(socket);
    // A socket object can be connected anew. Node caches the port, so this is no system call.
    if (known?.endpoints && !socket.connecting && known.endpoints.localPort === socket.localPort) {
      return known;
    }
    const connection: Connection = {
      endpoints: undefined,
      count: this.#isFresh(socket) ? 0 : undefined,
    };
    this.#connections.set(socket, connection);
    const established = (): void => {
      if (this.#connections.get(socket) === connection) connection.endpoints = endpointsOf(socket);
    };
    if (socket.connecting) socket.prependOnceListener('connect', established);
    else established();
    return connection;
  }

  #isFresh(socket: Socket): boolean {
    // TLS inside a CONNECT tunnel is a new socket object with the addresses of the one beneath.
    const beneath = (socket as { _parent?: Socket | null })._parent;
    return socket.bytesWritten === 0 && !(beneath && this.#connections.has(beneath));
  }
}

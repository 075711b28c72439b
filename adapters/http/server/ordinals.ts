import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { Tag } from '../../toolkit/tag.js';
import type { Endpoints } from '../identity/connection.js';
import type { Exchange } from './exchange.js';

/** A server connection that was seen from birth. */
export interface Accepted {
  count: number;
  /** Read at its first request that becomes a task. */
  endpoints: Endpoints | undefined;
}

/** What the process knows of a request. */
export class Arrival {
  /** Its place on the connection, from 1. */
  readonly ordinal: number;
  /** The latest agent's. Each leads to the one before. */
  exchange: Exchange | undefined = undefined;

  /** `connection` is undefined if counting began in mid-connection. */
  constructor(
    request: object,
    readonly connection: Accepted | undefined,
  ) {
    this.ordinal = connection?.count ?? 0;
    new ArrivalTag(request, this);
  }
}

class ArrivalTag extends Tag {
  readonly #arrival: Arrival;

  constructor(request: object, arrival: Arrival) {
    super(request);
    this.#arrival = arrival;
  }

  static of(request: object): Arrival | undefined {
    return #arrival in request ? request.#arrival : undefined;
  }
}

export const knownArrival: (request: object) => Arrival | undefined = ArrivalTag.of;

// The counts belong to the process, not to an agent: one that starts later can use them too.
let users = 0;
let connections = new WeakMap<object, Accepted>();

function onConnection(message: unknown): void {
  connections.set((message as { socket: object }).socket, { count: 0, endpoints: undefined });
}

/** Node publishes this for every request but an upgrade, even for those that it answers itself. */
function onRequest(message: unknown): void {
  const { request, socket } = message as { request: object; socket: Socket & { _parent?: object } };
  // A TLS socket wraps the one that was accepted.
  const connection = connections.get(socket._parent ?? socket);
  if (!connection) return;
  connection.count += 1;
  if (!knownArrival(request)) new Arrival(request, connection);
}

/** Counts the requests on every server connection, until the result is called. */
export function countRequests(): () => void {
  if (users++ === 0) {
    subscribe('net.server.socket', onConnection);
    subscribe('http.server.request.start', onRequest);
  }
  return (): void => {
    if (--users > 0) return;
    unsubscribe('net.server.socket', onConnection);
    unsubscribe('http.server.request.start', onRequest);
    // Requests now pass uncounted, so these connections must never yield an ordinal again.
    connections = new WeakMap();
  };
}

import type { Socket } from 'node:net';
import { Tag } from '../../toolkit/tag.js';
import type { Hooks } from '../hooks.js';
import type { Endpoints } from '../identity/connection.js';
import type { Exchange } from './exchange.js';
import type { Position } from './identity.js';

type Message = { request: object; socket: Socket & { _parent?: object } };

/** A server connection whose requests have all been counted. */
interface Accepted {
  count: number;
  /** Read at its first request that becomes a task. */
  endpoints: Endpoints | undefined;
}

/** What the process knows of a request. */
export class Arrival implements Position {
  readonly ordinal: number;
  /** The exchange of the latest agent to see it. Earlier ones are reached through `other`. */
  exchange: Exchange | undefined = undefined;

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

/** Counts the requests on each server connection that opens while these hooks are in place. */
export function countRequests(hooks: Hooks): void {
  const connections = new WeakMap<object, Accepted>();
  hooks.subscribe<Message>('net.server.socket', ({ socket }) => {
    connections.set(socket, { count: 0, endpoints: undefined });
  });
  // Node publishes this for every request but an upgrade, even for those that it answers itself.
  hooks.subscribe<Message>('http.server.request.start', ({ request, socket }) => {
    // A TLS socket wraps the one that was accepted.
    const connection = connections.get(socket._parent ?? socket);
    if (!connection) return;
    connection.count += 1;
    if (!knownArrival(request)) new Arrival(request, connection);
  });
}

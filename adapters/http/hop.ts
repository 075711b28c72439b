import type { Socket } from 'node:net';
import type { Link } from '../../src/index.js';
import { pathOf, portAddress, requestKey } from './connection.js';

/** Where a request goes, as its transport describes it. */
export interface Destination {
  method: string;
  /** `host` or `host:port`. */
  authority: string;
  /** The request target. It may have a query. */
  path: string;
  /** The host that is dialled, if the application has set a Host header that names another. */
  dialled?: string | undefined;
}

/** A wait that depends on a hop. */
export interface HopOwner {
  /** The hop has a connection now. */
  assigned(hop: Hop): void;
  /** The response has begun, or the request has failed. `location` is the target of a redirect. */
  settled(hop: Hop, location: string | undefined): void;
}

export function labelOf({ method, authority, path }: Destination): string {
  return `${method} ${authority}${pathOf(path)}`;
}

export function isRedirect(status: number | undefined): boolean {
  return status !== undefined && status >= 300 && status < 400;
}

/** One request on the wire. A call that is redirected has several. */
export class Hop implements Link {
  /** At most one for each agent. */
  readonly owners: HopOwner[] = [];
  #socket: Socket | undefined;
  #ordinal: number | undefined;

  constructor(
    readonly destination: Destination,
    /** Tells whether the present context may be another request's. Costly, so ask only in doubt. */
    readonly contextIsBorrowed: () => boolean = () => false,
  ) {}

  key(): string | undefined {
    if (!this.#socket || this.#ordinal === undefined) return undefined;
    return requestKey(this.#socket, 'client', this.#ordinal);
  }

  address(): string | undefined {
    const port = this.#socket?.remotePort;
    return port === undefined ? undefined : portAddress(port);
  }

  assign(socket: Socket, ordinal: number | undefined): void {
    this.#socket = socket;
    this.#ordinal = ordinal;
    for (const owner of this.owners) owner.assigned(this);
  }

  /** Safe to call twice. */
  settle(location?: string): void {
    this.#socket = undefined;
    for (const owner of this.owners.splice(0)) owner.settled(this, location);
  }
}

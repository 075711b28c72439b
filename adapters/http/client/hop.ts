import type { CallAlias, Hold, Link } from '../../../src/index.js';
import { Tag } from '../../toolkit/tag.js';
import { aliasesOf, type Head, parseHead } from '../identity/aliases.js';
import { clientKey, pathOf, portAddress, requestKey } from '../identity/connection.js';
import type { Connection, Ordinals } from './ordinals.js';

/** Where a request goes, as its transport describes it. */
export interface Destination {
  method: string;
  /** `host` or `host:port`. */
  authority: string;
  /** The request target. It may have a query. */
  path: string;
  /** The host that is dialled, if the application has set a Host header that names another. */
  dialled?: string | undefined;
  /** Set for a Unix socket, where the host means nothing. */
  socketPath?: string | undefined;
}

/** The text of a request's head, or the `ClientRequest` that has it once it is written. */
export type SentHead = string | { _header?: string | null };

/** A cap on sockets. Each agent has a resource of its own for it. */
export interface SocketLimit {
  /** The host that the sockets lead to, which names the resource. */
  readonly authority: string;
  readonly capacity: () => number;
}

/** A wait that depends on a hop. */
export interface HopOwner {
  /** The hop is queued for a socket. */
  queued(hop: Hop, limit: SocketLimit): void;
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

class HopTag extends Tag {
  readonly #hop: Hop;

  constructor(request: object, hop: Hop) {
    super(request);
    this.#hop = hop;
  }

  static of(request: object): Hop | undefined {
    return #hop in request ? request.#hop : undefined;
  }
}

/** The hop that a transport's request object was given by `follow`. */
export const hopOf: (request: object) => Hop | undefined = HopTag.of;

const NOBODY: readonly HopOwner[] = [];
const never = (): boolean => false;

/** One request on the wire. A call that is redirected has several. */
export class Hop implements Link {
  /** The waits that depend on it: at most one for each agent. */
  owners = NOBODY;
  /** The limits that its socket counts against, once it has one. */
  limits: readonly [SocketLimit, SocketLimit?] | undefined = undefined;
  /** Stops the request, whether it is queued or in flight. Set only if an agent may break it. */
  abort: ((error: Error) => void) | undefined = undefined;
  /** The counter in use when it began. A queued request can outlast that counter. */
  countedBy: Ordinals | undefined = undefined;
  /** Whether the transport cannot tell when the body is read, so that the owner must. */
  hidesBody = false;
  /** Whether all of a hidden body has arrived. */
  complete = false;
  /** The source of its head. For undici this is a function until the request has a connection. */
  head: SentHead | (() => Head | undefined) | undefined = undefined;
  /** Each agent's hold on its socket. The holds outlast the owners, until the body is read. */
  private holds: Hold[] | undefined = undefined;
  private connection: Connection | undefined = undefined;
  private knownAliases: CallAlias[] | undefined = undefined;
  private isAnswered = false;
  private ordinal: number | undefined = undefined;

  constructor(
    readonly destination: Destination,
    /** Tells whether the present context may be another request's. It is slow, so ask rarely. */
    readonly contextIsBorrowed: () => boolean = never,
  ) {}

  /** Lets `hopOf(request)` find this hop. Call it once for each request. */
  follow(request: object): void {
    new HopTag(request, this);
  }

  addOwner(owner: HopOwner): void {
    this.owners = this.owners === NOBODY ? [owner] : [...this.owners, owner];
  }

  key(): string | undefined {
    const endpoints = this.connection?.endpoints;
    if (!endpoints || this.ordinal === undefined) return undefined;
    return requestKey(endpoints, 'client', this.ordinal);
  }

  /** Undefined while the application can still change the head. */
  readHead(): Head | undefined {
    const { head } = this;
    if (typeof head === 'function') return head();
    const text = typeof head === 'string' ? head : head?._header;
    return text ? parseHead(text) : undefined;
  }

  /** Empty until the request can have left, so that it is not linked to a similar one's handler. */
  aliases(): readonly CallAlias[] {
    if (this.knownAliases) return this.knownAliases;
    const endpoints = this.connection?.endpoints;
    const head = endpoints && this.readHead();
    if (!endpoints || !head) return [];
    const ordinal = this.ordinal;
    const client = ordinal === undefined ? undefined : clientKey(endpoints, 'client', ordinal);
    this.knownAliases = aliasesOf(head, client);
    return this.knownAliases;
  }

  /** Undefined only if it has had no connection. One with no port, as on a Unix socket, gives port 0. */
  address(): string | undefined {
    const endpoints = this.connection?.endpoints;
    return endpoints && portAddress(endpoints.remotePort ?? 0);
  }

  answered(): boolean {
    return this.isAnswered;
  }

  get holdsSocket(): boolean {
    return this.holds !== undefined;
  }

  queue(limit: SocketLimit): void {
    for (const owner of this.owners) owner.queued(this, limit);
  }

  keep(hold: Hold): void {
    this.holds = [...(this.holds ?? []), hold];
  }

  /** The body is being read, which will free the socket whatever the caller goes on to wait for. */
  reading(): void {
    for (const hold of this.holds ?? []) hold.use({ releases: true });
  }

  /** The request is over, and its socket is free or closed. Safe to call twice. */
  finish(): void {
    this.settle();
    for (const hold of this.holds ?? []) hold.release();
    this.holds = undefined;
  }

  /** `connection` has just counted this request. */
  assign(connection: Connection, head: SentHead): void {
    this.head = head;
    this.knownAliases = undefined;
    this.connection = connection;
    this.ordinal = connection.count;
    for (const owner of this.owners) owner.assigned(this);
  }

  /** The response's headers have arrived. */
  answer(location: string | undefined): void {
    this.isAnswered = true;
    this.settle(location);
  }

  /** Tells the owners that they no longer depend on this hop. Safe to call twice. */
  settle(location?: string): void {
    const { owners } = this;
    this.owners = NOBODY;
    for (const owner of owners) owner.settled(this, location);
  }
}

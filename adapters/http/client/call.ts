import { resolve } from 'node:path';
import type { AdapterKit, AnyFunction, CallOptions, Channel, Wait } from '../../../src/index.js';
import { contentOf, pathOf } from '../identity/connection.js';
import { type RequestTime, sentTimeOf } from '../identity/times.js';
import { type Destination, type Hop, type HopOwner, labelOf, type SocketLimit } from './hop.js';
import { watchWebBody } from './response-body.js';
import type { Sockets } from './socket-limit.js';
import { destinationOf, type Target, targetOf } from './target.js';

/** The pending call in whose context this code runs. */
export function currentCall(kit: AdapterKit): Call | undefined {
  const options = kit.currentWait()?.options;
  return options instanceof Call ? options : undefined;
}

/**
 * One use of a client that returns a promise: a single wait, linked to each of its hops in turn.
 *
 * Other requests also start in a call's context: those of interceptors and hooks, and those that a
 * pool had queued. A link to one of them would be a false edge, so a call takes only the request
 * that it expects next, and gives up its link if two fit.
 */
export abstract class Call implements HopOwner, CallOptions {
  private wait!: Wait;
  private channel!: Channel;
  private sentTime: RequestTime | undefined = undefined;
  private target: Target | undefined = undefined;
  private expected: Target | undefined = undefined;
  private redirected = false;
  private hop: Hop | undefined = undefined;
  private lastHop: Hop | undefined = undefined;
  private sockets: Sockets | undefined = undefined;
  private result: PromiseLike<unknown> | undefined = undefined;
  /** After its first request, other requests may inherit this context from the socket it opened. */
  private hasSeenRequest = false;

  /** The target before `expect` gives one. Only a wave calls this, `body` and `reply`. */
  protected abstract intended(): Target | undefined;
  abstract body(): unknown;
  abstract reply(outcome: unknown): unknown;

  /** All of the response has arrived, though the application has yet to read it. */
  protected get complete(): boolean {
    return this.lastHop?.complete === true;
  }

  /** The virtual time of its latest request. */
  get time(): number | undefined {
    return this.sentTime?.();
  }

  label(): string {
    const target = this.target ?? this.intended();
    return target ? labelOf(destinationOf(target)) : 'HTTP request';
  }

  content(): string | undefined {
    const target = this.target ?? this.intended();
    return target && contentOf(target.method, target.url.pathname);
  }

  /** Begins the wait, runs the client, and returns the promise that the application is to get. */
  run(channel: Channel, client: AnyFunction, self: unknown, args: unknown[]): PromiseLike<unknown> {
    this.channel = channel;
    const wait = channel.call(this);
    this.wait = wait;
    let result: PromiseLike<unknown>;
    try {
      result = wait.enter(client, self, args);
    } catch (error) {
      wait.end();
      throw error;
    }
    if (result instanceof Promise || typeof result?.then === 'function') {
      this.result = result;
      return wait.track(result);
    }
    wait.end();
    return result;
  }

  /** The client is about to send `target`, or with `undefined`, will send nothing more. */
  expect(target: Target | undefined): void {
    this.target = target ?? this.target;
    this.expected = target;
    this.redirected = false;
    if (this.hop) this.wait.link(undefined);
    this.hop = undefined;
  }

  expects(destination: Destination): boolean {
    if (!this.expected) return false;
    const { method, authority, path, dialled, socketPath } = destination;
    if (method === this.expected.method && this.expected.spells(destination)) return true;
    const { url, socketPath: expectedSocket } = this.expected;
    const sameServer =
      socketPath && expectedSocket
        ? resolve(socketPath) === resolve(expectedSocket)
        : authority === url.host || dialled === url.hostname;
    return (
      // Whether a redirect keeps the method depends on the status and the client.
      (method === this.expected.method || (this.redirected && method === 'GET')) &&
      sameServer &&
      (path === url.pathname || pathOf(path) === url.pathname)
    );
  }

  /** Considers a request that began in this call's context. True if the call accounts for it. */
  claim(hop: Hop, sockets: Sockets): boolean {
    const mayBeBorrowed = this.hasSeenRequest;
    this.hasSeenRequest = true;
    if (!this.expects(hop.destination) || (mayBeBorrowed && hop.contextIsBorrowed())) return false;
    if (this.hop) {
      this.expect(undefined);
      return false;
    }
    this.hop = this.lastHop = hop;
    this.sockets = sockets;
    this.sentTime = sentTimeOf(this.channel, hop);
    hop.addOwner(this);
    if (sockets.breaks) this.wait.onBreak((error) => this.hop?.abort?.(error));
    this.wait.link(hop);
    return true;
  }

  queued(hop: Hop, limit: SocketLimit): void {
    if (hop === this.hop) this.sockets?.request(this.wait, limit);
  }

  assigned(hop: Hop): void {
    if (hop !== this.hop || this.wait.ended) return;
    this.sockets?.occupy(this.wait, hop);
    this.wait.link(hop);
  }

  settled(hop: Hop, location: string | undefined): void {
    if (hop.hidesBody && hop.holdsSocket) watchWebBody(hop, this.result);
    if (hop !== this.hop || this.wait.ended) return;
    this.expect(
      location === undefined
        ? undefined
        : targetOf(hop.destination.method, location, this.expected?.url),
    );
    this.redirected = true;
  }
}

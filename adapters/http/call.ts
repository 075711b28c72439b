import { resolve } from 'node:path';
import type { AdapterKit, Channel, Wait } from '../../src/index.js';
import { createTag } from '../shared/tag.js';
import { contentOf, pathOf } from './connection.js';
import { type Destination, type Hop, type HopOwner, labelOf } from './hop.js';
import { watchWebBody } from './response-body.js';
import type { SocketLimit, Sockets } from './socket-limit.js';
import { destinationOf, type Target, targetOf } from './target.js';

/** What a client can tell of one call. Each is asked only by a wave. */
export interface Description {
  /** Names the call until `expect` does. */
  intended(): Target | undefined;
  body(): unknown;
  /** `complete`: all of the response has arrived, though the application has yet to read it. */
  reply(outcome: unknown, complete: boolean): unknown;
}

const calls = createTag<Wait, Call>();

/** The pending call in whose context this code runs. */
export function currentCall(kit: AdapterKit): Call | undefined {
  const wait = kit.currentWait();
  return wait && calls.get(wait);
}

/**
 * One use of a client that returns a promise: a single wait, linked to each of its hops in turn.
 *
 * Other requests also start in a call's context: those of interceptors and hooks, and those that a
 * pool had queued. A link to one of them would be a false edge, so a call takes only the request
 * that it expects next, and gives up its link if two fit.
 */
export class Call implements HopOwner {
  readonly #wait: Wait;
  #target: Target | undefined;
  #expected: Target | undefined;
  #redirected = false;
  #hop: Hop | undefined;
  #lastHop: Hop | undefined;
  #sockets: Sockets | undefined;
  #result: PromiseLike<unknown> | undefined;
  /** A socket opened in this context can lend the context to later requests. */
  #hasSeenRequest = false;

  constructor(channel: Channel, { intended, body, reply }: Description) {
    this.#wait = channel.call({
      label: () => {
        const target = this.#target ?? intended();
        return target ? labelOf(destinationOf(target)) : 'HTTP request';
      },
      content: () => {
        const target = this.#target ?? intended();
        return target && contentOf(target.method, target.url.pathname);
      },
      body,
      reply: (outcome) => reply(outcome, this.#lastHop?.complete === true),
    });
    calls.set(this.#wait, this);
  }

  /** Runs the client, and returns the promise that the application is to get. */
  run<T>(start: () => PromiseLike<T>): PromiseLike<T> {
    let result: PromiseLike<T>;
    try {
      result = this.#wait.enter(start);
    } catch (error) {
      this.#wait.end();
      throw error;
    }
    if (typeof result?.then === 'function') {
      this.#result = result;
      return this.#wait.track(result);
    }
    this.#wait.end();
    return result;
  }

  /** The client is about to send `target`, or with `undefined`, will send nothing more. */
  expect(target: Target | undefined): void {
    this.#target = target ?? this.#target;
    this.#expected = target;
    this.#redirected = false;
    if (this.#hop) this.#wait.link(undefined);
    this.#hop = undefined;
  }

  expects(destination: Destination): boolean {
    if (!this.#expected) return false;
    const { method, authority, path, dialled, socketPath } = destination;
    if (method === this.#expected.method && this.#expected.spells(destination)) return true;
    const { url, socketPath: expectedSocket } = this.#expected;
    const sameServer =
      socketPath && expectedSocket
        ? resolve(socketPath) === resolve(expectedSocket)
        : authority === url.host || dialled === url.hostname;
    return (
      // Whether a redirect keeps the method depends on the status and the client.
      (method === this.#expected.method || (this.#redirected && method === 'GET')) &&
      sameServer &&
      (path === url.pathname || pathOf(path) === url.pathname)
    );
  }

  /** Considers a request that began in this call's context. True if the call accounts for it. */
  claim(hop: Hop, sockets: Sockets): boolean {
    const inDoubt = this.#hasSeenRequest;
    this.#hasSeenRequest = true;
    if (!this.expects(hop.destination) || (inDoubt && hop.contextIsBorrowed())) return false;
    if (this.#hop) {
      this.expect(undefined);
      return false;
    }
    this.#hop = this.#lastHop = hop;
    this.#sockets = sockets;
    hop.owners.push(this);
    if (sockets.breaks) this.#wait.onBreak((error) => this.#hop?.abort?.(error));
    this.#wait.link(hop);
    return true;
  }

  queued(hop: Hop, limit: SocketLimit): void {
    if (hop === this.#hop) this.#sockets?.request(this.#wait, limit);
  }

  assigned(hop: Hop): void {
    if (hop !== this.#hop || this.#wait.ended) return;
    this.#sockets?.occupy(this.#wait, hop);
    this.#wait.link(hop);
  }

  settled(hop: Hop, location: string | undefined): void {
    if (hop.hidesBody && hop.holdsSocket) watchWebBody(hop, this.#result);
    if (hop !== this.#hop || this.#wait.ended) return;
    this.expect(
      location === undefined
        ? undefined
        : targetOf(hop.destination.method, location, this.#expected?.url),
    );
    this.#redirected = true;
  }
}

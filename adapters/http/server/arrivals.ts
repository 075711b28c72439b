import { type IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { AdapterKit, Agent, AnyFunction, Channel } from '../../../src/index.js';
import { getOrCreate } from '../../../src/util/collections.js';
import { sharedHooks } from '../hooks.js';
import { endpointsOf, portAddress } from '../identity/connection.js';
import { Exchange, type ExchangeOwner } from './exchange.js';
import { followResponse, watchServerMethods } from './methods.js';
import { Arrival, countRequests, knownArrival } from './ordinals.js';
import { Unanswered } from './unanswered.js';
import { watchWrappers } from './wrappers.js';

const useServerHooks = sharedHooks((hooks) => {
  countRequests(hooks);
  watchServerMethods(hooks);
});

/** One agent's requests. Every server adapter shares it, so that a request is one task. */
export class Arrivals implements ExchangeOwner {
  closed = false;
  readonly unanswered = new Unanswered();
  readonly watchWrappers = watchWrappers;
  /** The exchange now being served. It saves reading a tag, which is slow on an Express request. */
  private current: Exchange | undefined = undefined;
  private readonly ports = new Set<number>();
  private lastPort: number | undefined = undefined;
  private readonly pipelined = new WeakMap<Socket, Set<Exchange>>();

  static of(agent: Agent): Arrivals {
    return agent.adapt('http-arrivals', Arrivals, (kit) => new Arrivals(kit));
  }

  private constructor(kit: AdapterKit) {
    useServerHooks(kit);
    kit.onClose(() => {
      this.closed = true;
      this.unanswered.close();
    });
  }

  exchangeOf(req: unknown): Exchange | undefined {
    if (this.current && this.current.req === req) return this.current;
    let exchange = typeof req === 'object' && req ? knownArrival(req)?.exchange : undefined;
    while (exchange && exchange.owner !== this) exchange = exchange.other;
    return exchange;
  }

  /** Begins a request's task on `channel`. */
  receive(channel: Channel, req: IncomingMessage, res: ServerResponse): Exchange {
    const { socket } = req;
    const arrival = knownArrival(req) ?? new Arrival(req, undefined);
    const { connection } = arrival;
    // Serverless shims make up a request with no connection, whose response finishes but never closes.
    const connected = socket instanceof Socket;
    if (connected && connection) connection.endpoints ??= endpointsOf(socket);
    const exchange = new Exchange(this, channel, req, res, arrival, arrival.exchange, connected);
    arrival.exchange = exchange;
    // The client may have left before the request reached an instrumented app.
    exchange.gone = res.closed || socket?.destroyed === true;
    followResponse(res, exchange);
    if (connected) {
      const port = connection?.endpoints?.localPort ?? socket.localPort;
      if (port !== this.lastPort) this.listen(channel, port);
      if (!res.socket) this.endWithConnection(socket, res, exchange);
    } else if (!(res instanceof ServerResponse) || Object.hasOwn(res, 'emit')) {
      // The events of a mock may never pass through Node's prototype.
      for (const event of ['finish', 'close'])
        res.once(event, () => exchange.responseEmitted(event));
    }
    return exchange;
  }

  /** Calls `handle` in the request's task. */
  serve(exchange: Exchange, handle: AnyFunction, self: unknown, args: unknown[]): unknown {
    const { current } = this;
    const { gone } = exchange;
    exchange.gone = false;
    this.current = exchange;
    try {
      return exchange.task.enter(handle, self, args);
    } finally {
      this.current = current;
      if (gone) exchange.close();
    }
  }

  private listen(channel: Channel, port: number | undefined): void {
    this.lastPort = port;
    if (port === undefined || this.ports.has(port)) return;
    this.ports.add(port);
    channel.listen(portAddress(port));
  }

  /** A pipelined response that is still queued when its connection closes gets no 'close' event. */
  private endWithConnection(socket: Socket, res: ServerResponse, exchange: Exchange): void {
    const exchanges = getOrCreate(this.pipelined, socket, () => {
      const queued = new Set<Exchange>();
      socket.once('close', () => {
        for (const waiting of queued) waiting.close();
        queued.clear();
      });
      return queued;
    });
    exchanges.add(exchange);
    res.once('close', () => exchanges.delete(exchange));
  }
}

import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { AdapterKit, Agent, AnyFunction, Channel, Task } from '../../src/index.js';
import { endpointsOf, portAddress } from './connection.js';
import { Exchange } from './server-exchange.js';
import { Arrival, countRequests, knownArrival } from './server-ordinals.js';

interface Emitter {
  emit: AnyFunction;
  _events?: Record<string, unknown>;
}

/** One agent's requests. Every server adapter shares it, so that a request is one task. */
export class Arrivals {
  /** The one being handed to the application. Once Express has changed a request, its tag is slow to read. */
  private current: Exchange | undefined = undefined;
  private readonly ports = new Set<number>();
  private lastPort: number | undefined = undefined;
  private readonly pipelined = new WeakMap<Socket, Set<Task>>();

  static of(agent: Agent): Arrivals {
    return agent.adapt('http-arrivals', Arrivals, (kit) => new Arrivals(kit));
  }

  private constructor(private readonly kit: AdapterKit) {
    kit.onClose(countRequests());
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
    const exchange = new Exchange(this, channel, req, res, arrival);
    arrival.exchange = exchange;
    // The client may have left before the request reached an instrumented app.
    exchange.gone = res.closed || socket?.destroyed === true;
    // With no body, its events come in the context that asked for them, or tell of an abort.
    if (exchange.hasBody || !connected) this.bindEvents(req, exchange, undefined);
    this.bindEvents(res, exchange, connected ? 'close' : 'finish');
    if (connected) {
      const port = connection?.endpoints?.localPort ?? socket.localPort;
      if (port !== this.lastPort) this.listen(channel, port);
      if (!res.socket) this.endWithConnection(socket, res, exchange.task);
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
      if (gone) exchange.task.end();
    }
  }

  /** Events come from the connection, whose context is not the request's. */
  private bindEvents(
    target: EventEmitter,
    exchange: Exchange,
    lastEvent: string | undefined,
  ): void {
    const { kit } = this;
    const emitter = target as Emitter;
    const original = emitter.emit;
    emitter.emit = function emit(this: Emitter, ...args: [string, ...unknown[]]): boolean {
      if (kit.closed) return Reflect.apply(original, this, args);
      const event = args[0];
      try {
        return needsContext(this, event, exchange)
          ? exchange.task.enter(original, this, args)
          : Reflect.apply(original, this, args);
      } finally {
        exchange.emitted(event, args[1]);
        if (event === lastEvent || (lastEvent && event === 'close')) exchange.close();
      }
    };
  }

  private listen(channel: Channel, port: number | undefined): void {
    this.lastPort = port;
    if (port === undefined || this.ports.has(port)) return;
    this.ports.add(port);
    channel.listen(portAddress(port));
  }

  /** A pipelined response that is still in line when its connection closes gets no 'close' event. */
  private endWithConnection(socket: Socket, res: ServerResponse, task: Task): void {
    const known = this.pipelined.get(socket);
    const tasks = known ?? new Set<Task>();
    if (!known) {
      this.pipelined.set(socket, tasks);
      socket.once('close', () => {
        for (const waiting of tasks) waiting.end();
      });
    }
    tasks.add(task);
    res.once('close', () => tasks.delete(task));
  }
}

/** Entering a context costs more than most events do, so it is skipped where nobody but Node listens. */
function needsContext({ _events: listeners }: Emitter, event: string, exchange: Exchange): boolean {
  if (event === 'prefinish') return false;
  if (event === 'close') return listeners?.close !== undefined;
  if (event !== 'finish' || !exchange.arrival.connection) return true;
  // A server has one listener of its own, which goes on to end and close the request.
  const ofRequest = (exchange.req as Emitter)._events;
  return (
    typeof listeners?.finish !== 'function' ||
    ofRequest?.close !== undefined ||
    ofRequest?.end !== undefined
  );
}

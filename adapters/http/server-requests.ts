import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { AdapterKit, Agent, Channel, Task } from '../../src/index.js';
import { createTag } from '../shared/tag.js';
import { aliasesOf } from './aliases.js';
import {
  clientKey,
  contentOf,
  type Endpoints,
  endpointsOf,
  pathOf,
  portAddress,
  requestKey,
} from './connection.js';
import { Exchange } from './server-exchange.js';
import { countRequests, ordinalOf } from './server-ordinals.js';

/** One agent's requests. Every server adapter shares it, so that a request is one task. */
export class Arrivals {
  readonly #kit: AdapterKit;
  readonly #arrivals = createTag<object, Exchange>();
  readonly #endpoints = new WeakMap<Socket, Endpoints>();
  readonly #ports = new Set<number>();
  readonly #pipelined = new WeakMap<Socket, Set<Task>>();

  static of(agent: Agent): Arrivals {
    return agent.adapt('http-arrivals', Arrivals, (kit) => new Arrivals(kit));
  }

  private constructor(kit: AdapterKit) {
    this.#kit = kit;
    kit.onClose(countRequests());
  }

  /** Calls `handle` in the request's task, which begins on `channel` if it has not begun yet. */
  serve<R>(
    channel: Channel,
    req: IncomingMessage,
    res: ServerResponse,
    handle: (exchange: Exchange) => R,
  ): R {
    const known = this.#arrivals.get(req);
    const exchange = known ?? this.#receive(channel, req, res);
    const gone = res.closed || req.socket?.destroyed;
    try {
      return exchange.task.enter(() => handle(exchange));
    } finally {
      // The client may have left before the request reached an instrumented app.
      if (!known && gone) exchange.task.end();
    }
  }

  #receive(channel: Channel, req: IncomingMessage, res: ServerResponse): Exchange {
    const { method, socket } = req;
    // Routers rewrite `url` as they go.
    const url = (req as { originalUrl?: string }).originalUrl ?? req.url ?? '/';
    // Serverless shims make up a request with no connection, whose response finishes but never closes.
    const connected = socket instanceof Socket;
    const endpoints = connected ? this.#endpointsOf(socket) : undefined;
    const exchange: Exchange = new Exchange(channel, req, res, {
      name: () => `${method} ${exchange.pattern?.() ?? pathOf(url)}`,
      key: () => {
        const ordinal = ordinalOf(req);
        return ordinal === undefined || !endpoints
          ? undefined
          : requestKey(endpoints, 'server', ordinal);
      },
      aliases: () => {
        const ordinal = ordinalOf(req);
        const client =
          ordinal === undefined || !endpoints ? undefined : clientKey(endpoints, 'server', ordinal);
        // Middleware writes ids of its own into `headers`.
        return aliasesOf({ method, url, headers: req.rawHeaders ?? [] }, client);
      },
      content: () => contentOf(method, url),
    });
    this.#arrivals.set(req, exchange);
    // With no body, its events come in the context that asked for them, or tell of an abort.
    if (exchange.hasBody || !connected) this.#bindEvents(req, exchange, undefined);
    this.#bindEvents(res, exchange, connected ? 'close' : 'finish');
    if (connected) {
      this.#listen(channel, endpoints?.localPort);
      if (!res.socket) this.#endWithConnection(socket, res, exchange.task);
    }
    return exchange;
  }

  #endpointsOf(socket: Socket): Endpoints {
    let endpoints = this.#endpoints.get(socket);
    if (!endpoints) {
      endpoints = endpointsOf(socket);
      this.#endpoints.set(socket, endpoints);
    }
    return endpoints;
  }

  /** Events come from the connection, whose context is not the request's. */
  #bindEvents(emitter: EventEmitter, exchange: Exchange, lastEvent: string | undefined): void {
    const kit = this.#kit;
    const { task } = exchange;
    const original: (...args: [string, ...unknown[]]) => boolean = emitter.emit;
    emitter.emit = function emit(this: EventEmitter, ...args: [string, ...unknown[]]): boolean {
      if (kit.closed) return original.apply(this, args);
      try {
        if (args[0] === 'prefinish') return original.apply(this, args);
        return task.enter(() => original.apply(this, args));
      } finally {
        exchange.emitted(args[0], args[1]);
        if (args[0] === lastEvent || (lastEvent && args[0] === 'close')) task.end();
      }
    };
  }

  #listen(channel: Channel, port: number | undefined): void {
    if (port === undefined || this.#ports.has(port)) return;
    this.#ports.add(port);
    channel.listen(portAddress(port));
  }

  /** A pipelined response that is still in line when its connection closes gets no 'close' event. */
  #endWithConnection(socket: Socket, res: ServerResponse, task: Task): void {
    const known = this.#pipelined.get(socket);
    const tasks = known ?? new Set<Task>();
    if (!known) {
      this.#pipelined.set(socket, tasks);
      socket.once('close', () => {
        for (const waiting of tasks) waiting.end();
      });
    }
    tasks.add(task);
    res.once('close', () => tasks.delete(task));
  }
}

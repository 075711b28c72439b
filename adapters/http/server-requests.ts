import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { AdapterKit, Agent, Channel, Task } from '../../src/index.js';
import { pathOf, portAddress, requestKey } from './connection.js';
import { countRequests, ordinalOf } from './server-ordinals.js';

/** A request that a server has received. */
export interface Arrival {
  readonly task: Task;
  /** Set by a framework that can do better than the path. Called only when the name is needed. */
  pattern: (() => string | undefined) | undefined;
}

function isAnswered(res: ServerResponse): boolean {
  // A stream that is piped in will answer, whatever the handler goes on to await.
  if (res.writableEnded || res.listenerCount('unpipe') > 0) return true;
  // `writeHead` alone sends nothing, unless middleware such as compression is holding the rest back.
  const flushed = (res as { _headerSent?: boolean })._headerSent !== false;
  return res.headersSent && (flushed || Object.hasOwn(res, 'end'));
}

/** One agent's requests. Every server adapter shares it, so that a request is one task. */
export class Arrivals {
  readonly #kit: AdapterKit;
  readonly #arrivals = new WeakMap<object, Arrival>();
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
    handle: (arrival: Arrival) => R,
  ): R {
    const known = this.#arrivals.get(req);
    const arrival = known ?? this.#receive(channel, req, res);
    try {
      return arrival.task.enter(() => handle(arrival));
    } finally {
      // The client may have left before the request reached an instrumented app.
      if (!known && (res.closed || req.socket?.destroyed)) arrival.task.end();
    }
  }

  #receive(channel: Channel, req: IncomingMessage, res: ServerResponse): Arrival {
    const { method, socket } = req;
    // Routers rewrite `url` as they go.
    const url = (req as { originalUrl?: string }).originalUrl ?? req.url ?? '/';
    const task = channel.receive({
      name: () => `${method} ${arrival.pattern?.() ?? pathOf(url)}`,
      key: () => {
        const ordinal = ordinalOf(req);
        return ordinal === undefined ? undefined : requestKey(socket, 'server', ordinal);
      },
      answered: () => isAnswered(res) || socket?.destroyed === true,
    });
    const arrival: Arrival = { task, pattern: undefined };
    this.#arrivals.set(req, arrival);

    // Serverless shims make up a request with no connection, whose response finishes but never closes.
    const connected = socket instanceof Socket;
    this.#bindEvents(req, task, undefined);
    this.#bindEvents(res, task, connected ? 'close' : 'finish');
    if (connected) {
      this.#listen(channel, socket.localPort);
      if (!res.socket) this.#endWithConnection(socket, res, task);
    }
    return arrival;
  }

  /** Events come from the connection, whose context is not the request's. */
  #bindEvents(emitter: EventEmitter, task: Task, lastEvent: string | undefined): void {
    const kit = this.#kit;
    const original: (...args: [string, ...unknown[]]) => boolean = emitter.emit;
    emitter.emit = function emit(this: EventEmitter, ...args: [string, ...unknown[]]): boolean {
      if (kit.closed) return original.apply(this, args);
      try {
        return task.enter(() => original.apply(this, args));
      } finally {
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

import { Server as HttpServer, IncomingMessage, ServerResponse } from 'node:http';
import { Server as HttpsServer } from 'node:https';
import type { Agent, AnyFunction, Task } from '../../../src/index.js';
import { runHandler } from '../../toolkit/handlers.js';
import type { HttpServerOptions } from '../options.js';
import { Arrivals } from './arrivals.js';
import type { Exchange } from './exchange.js';
import { ServerSettings } from './settings.js';

interface Emitter {
  emit: AnyFunction;
  _events?: Record<string, AnyFunction | AnyFunction[] | undefined>;
}

/** The events by which a server hands a request and its response to the application. */
const REQUEST_EVENTS = new Set<unknown>(['request', 'checkContinue', 'checkExpectation']);

/**
 * `emit` does not return what its listeners return, so stand-ins take their place until the first
 * one is called. The application never sees them, and `emit` itself still deals with
 * `captureRejections` and with whatever else has wrapped it.
 */
function emitInTask(task: Task, server: Emitter, emit: AnyFunction, args: unknown[]): boolean {
  const event = args[0] as string;
  const events = server._events;
  const listeners = events?.[event];
  if (!listeners) return emit.apply(server, args);

  const restore = (): void => {
    if (events[event] === standIns) events[event] = listeners;
  };
  const standIn = (listener: AnyFunction): AnyFunction =>
    function (this: unknown, ...listenerArgs: unknown[]): unknown {
      restore();
      return runHandler(task, listener, this, listenerArgs);
    };
  const standIns = Array.isArray(listeners) ? listeners.map(standIn) : standIn(listeners);
  events[event] = standIns;
  try {
    return emit.apply(server, args);
  } finally {
    restore();
  }
}

function emitRequest(
  this: Emitter,
  exchange: Exchange,
  emit: AnyFunction,
  args: unknown[],
): boolean {
  exchange.listenerStarts();
  try {
    return emitInTask(exchange.task, this, emit, args);
  } finally {
    exchange.listenerReturned();
  }
}

/** Makes a task of every request to every node:http and node:https server in the process. */
export function watchServers(agent: Agent, options: HttpServerOptions): void {
  const arrivals = Arrivals.of(agent);
  const given = agent.adapt('http-server', HttpServer, (kit) => {
    const settings = new ServerSettings();
    const channel = agent.channel({
      name: options.name ?? 'http server',
      relevant: options.relevant,
    });
    for (const { prototype } of [HttpServer, HttpsServer]) {
      kit.patch(
        prototype as Emitter,
        'emit',
        (emit) =>
          function (this: Emitter, ...args: unknown[]): boolean {
            const [event, req, res] = args;
            const isRequest =
              REQUEST_EVENTS.has(event) &&
              req instanceof IncomingMessage &&
              res instanceof ServerResponse;
            if (!isRequest) return emit.apply(this, args);
            const exchange = arrivals.exchangeOf(req) ?? arrivals.receive(channel, req, res);
            exchange.configure(settings);
            return arrivals.serve(exchange, emitRequest, this, [exchange, emit, args]) as boolean;
          },
      );
    }
    return settings;
  });
  given?.take(options);
}

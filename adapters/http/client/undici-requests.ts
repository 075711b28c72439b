/** Follows the requests of the built-in fetch and of the undici package, which share channels. */

import type { Socket } from 'node:net';
import { watchMethod } from '../../toolkit/watch-method.js';
import { type Head, parseHead } from '../identity/aliases.js';
import { Hop, hopOf, isRedirect } from './hop.js';
import type { SocketLimit } from './socket-limit.js';
import { subscribeAll } from './subscriptions.js';
import type { TransportObserver } from './transport.js';
import { ownSymbol, watchDispatchers } from './undici-dispatchers.js';

export interface UndiciRequest {
  method: string;
  origin: string | URL;
  path: string;
  upgrade?: string | null;
  /** Names and values in turn, or in older versions their text. */
  headers?: unknown;
  /** Set once it has a connection. Until then, `error` makes it abort instead of being written. */
  abort?: ((error: Error) => void) | null;
  error?: Error;
}

interface Message {
  request: UndiciRequest;
  socket: Socket;
  /** The head of the request as text. */
  headers: string;
  response: { statusCode: number; headers: unknown };
}

/** How a handler hears of a failure, before undici 8 and since. */
const ERROR_METHODS = ['onError', 'onResponseError'];

/** Enough to get from here, through the channel and undici's dispatch, to what called that. */
const DISPATCH_DEPTH = 20;

/**
 * A Pool with a `connections` cap creates a queued request from its drain listener, in the context
 * of whoever opened the socket. The request bears no sign of that; only the stack does.
 */
function isLeavingPoolQueue(): boolean {
  const limit = Error.stackTraceLimit;
  Error.stackTraceLimit = DISPATCH_DEPTH;
  try {
    return /\b(?:kOn|on)Drain\b/.test(String(new Error().stack));
  } finally {
    Error.stackTraceLimit = limit;
  }
}

function leavesHttp(request: UndiciRequest): boolean {
  return request.method === 'CONNECT' || Boolean(request.upgrade);
}

function authorityOf(origin: string | URL): string {
  return typeof origin === 'string' ? origin.slice(origin.indexOf('//') + 2) : origin.host;
}

/** `headers` has names and values in turn. */
function locationIn(headers: unknown): string | undefined {
  if (!Array.isArray(headers)) return undefined;
  const index = headers.findIndex(
    (name, at) => at % 2 === 0 && String(name).toLowerCase() === 'location',
  );
  return index < 0 ? undefined : String(headers[index + 1]);
}

function newHop({ method, origin, path }: UndiciRequest, fallback = ''): Hop {
  const authority = origin ? authorityOf(origin) : fallback;
  const hop = new Hop({ method, authority, path }, isLeavingPoolQueue);
  hop.hidesBody = true;
  return hop;
}

/** It lacks the few headers that undici adds as it writes, such as `host`. */
function headOf({ method, path, headers }: UndiciRequest): Head | undefined {
  if (typeof headers === 'string') return parseHead(`${method} ${path} HTTP/1.1\r\n${headers}`);
  return Array.isArray(headers) ? { method, url: path, headers } : undefined;
}

function abortRequest(request: UndiciRequest, error: Error): void {
  if (request.abort) request.abort(error);
  else request.error = error;
}

/** A request that a capped dispatcher has accepted, and has not yet made an object for. */
interface Dispatched {
  hop: Hop;
  unwatch(): void;
  brokenBy?: Error;
}

export function watchUndiciRequests(observer: TransportObserver): () => void {
  const { ordinals } = observer;
  // A pool's queue loses the caller's context, but the handler comes out as it went in.
  const dispatched = new WeakMap<object, Dispatched>();

  function take(handler: object): Dispatched | undefined {
    const entry = dispatched.get(handler);
    dispatched.delete(handler);
    entry?.unwatch();
    return entry;
  }

  function onDispatch(limit: SocketLimit, options: UndiciRequest, handler: object): void {
    // Two requests with one handler cannot be told apart.
    const rival = take(handler);
    rival?.hop.finish();
    const valid = typeof options.path === 'string' && typeof options.method === 'string';
    const onError = ERROR_METHODS.find((name) => name in handler);
    if (rival || !valid || leavesHttp(options) || !onError) return;
    const hop = newHop(options, limit.authority);
    hop.limits = [limit];
    observer.began(hop);
    // A request that fails in the queue is published nowhere.
    const failed = observer.guard(() => take(handler)?.hop.finish());
    const entry: Dispatched = { hop, unwatch: watchMethod(handler, onError, failed) };
    dispatched.set(handler, entry);
    if (observer.breaks()) {
      hop.abort = (error) => {
        entry.brokenBy = error;
      };
    }
    hop.queue(limit);
  }

  const dispatchers = watchDispatchers(observer, onDispatch);
  const unsubscribe = subscribeAll<Message>(observer, {
    // The later events run in the context of whoever opened the socket.
    'undici:request:create': ({ request }) => {
      if (leavesHttp(request) || hopOf(request)) return;
      const key = dispatchers.anyCapped && ownSymbol(request, 'handler');
      const entry = key ? take(Reflect.get(request, key)) : undefined;
      if (entry?.brokenBy) abortRequest(request, entry.brokenBy);
      const hop = entry?.hop ?? newHop(request);
      if (!entry) observer.began(hop);
      if (hop.owners.length === 0) return;
      hop.follow(request);
      hop.head = () => headOf(request);
      if (observer.breaks()) hop.abort = (error) => abortRequest(request, error);
    },
    'undici:client:sendHeaders': ({ request, socket, headers }) => {
      // HTTP/2 has no request line, and its streams are not answered in order.
      const hop = hopOf(request);
      if (leavesHttp(request) || !headers.startsWith(request.method)) {
        ordinals.abandon(socket);
        if (hop) hop.limits = undefined;
      }
      const connection = ordinals.next(socket);
      hop?.assign(connection, headers);
    },
    'undici:request:headers': ({ request, response: { statusCode, headers } }) => {
      if (statusCode < 200) return;
      hopOf(request)?.answer(isRedirect(statusCode) ? locationIn(headers) : undefined);
    },
    'undici:request:trailers': ({ request }) => {
      const hop = hopOf(request);
      if (hop) hop.complete = true;
      hop?.finish();
    },
    'undici:request:error': ({ request }) => hopOf(request)?.finish(),
  });
  return () => {
    unsubscribe();
    dispatchers.stop();
  };
}

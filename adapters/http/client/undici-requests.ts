/** Follows the requests of the built-in fetch and of the undici package, which share channels. */

import type { Socket } from 'node:net';
import { watchMethod } from '../../toolkit/watch-method.js';
import type { Hooks } from '../hooks.js';
import { type Head, headerIn, parseHead } from '../identity/aliases.js';
import { Hop, hopOf, isRedirect, type SocketLimit } from './hop.js';
import type { Ordinals } from './ordinals.js';
import { ownSymbol, type UndiciRequest, watchDispatchers } from './undici-dispatchers.js';
import { announce, anyAgentBreaks, guard } from './watchers.js';

interface Message {
  request: UndiciRequest;
  socket: Socket;
  /** The head of the request as text. */
  headers: string;
  response: { statusCode: number; headers: unknown };
}

/** How a handler hears of a failure, before undici 8 and since. */
const ERROR_METHODS = ['onError', 'onResponseError'];

/** Enough stack frames to reach past the channel and undici's dispatch, to the code that called it. */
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

function newHop({ method, origin, path }: UndiciRequest, fallback = ''): Hop {
  const authority = origin ? authorityOf(origin) : fallback;
  const hop = new Hop({ method, authority, path }, isLeavingPoolQueue);
  hop.hidesBody = true;
  return hop;
}

/** The head so far. It lacks the few headers that undici adds as it writes, such as `host`. */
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

export function watchUndiciRequests(hooks: Hooks, ordinals: Ordinals): void {
  // A pool's queue loses the caller's context, but keeps the handler object, so that is the key.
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
    announce(hop, 'undici');
    // A request that fails in the queue is published on no channel, so its handler is watched.
    const failed = guard(() => take(handler)?.hop.finish());
    const entry: Dispatched = { hop, unwatch: watchMethod(handler, onError, failed) };
    dispatched.set(handler, entry);
    if (anyAgentBreaks()) {
      hop.abort = (error) => {
        entry.brokenBy = error;
      };
    }
    hop.queue(limit);
  }

  const dispatchers = watchDispatchers(hooks, onDispatch);
  const on = (name: string, listener: (message: Message) => void): void =>
    hooks.subscribe(name, guard(listener));
  // Only this event can run in the caller's context. Later ones run in that of the socket's opener.
  on('undici:request:create', ({ request }) => {
    if (leavesHttp(request) || hopOf(request)) return;
    const key = dispatchers.anyCapped && ownSymbol(request, 'handler');
    const entry = key ? take(Reflect.get(request, key)) : undefined;
    if (entry?.brokenBy) abortRequest(request, entry.brokenBy);
    const hop = entry?.hop ?? newHop(request);
    if (!entry) announce(hop, 'undici');
    if (hop.owners.length === 0) return;
    hop.follow(request);
    hop.head = () => headOf(request);
    if (anyAgentBreaks()) hop.abort = (error) => abortRequest(request, error);
  });
  on('undici:client:sendHeaders', ({ request, socket, headers }) => {
    // HTTP/2 has no request line, and its streams are not answered in order.
    const hop = hopOf(request);
    if (leavesHttp(request) || !headers.startsWith(request.method)) {
      ordinals.abandon(socket);
      if (hop) hop.limits = undefined;
    }
    const connection = ordinals.next(socket);
    hop?.assign(connection, headers);
  });
  on('undici:request:headers', ({ request, response: { statusCode, headers } }) => {
    if (statusCode < 200) return;
    const redirects = isRedirect(statusCode) && Array.isArray(headers);
    hopOf(request)?.answer(redirects ? headerIn(headers, 'location') : undefined);
  });
  on('undici:request:trailers', ({ request }) => {
    const hop = hopOf(request);
    if (hop) hop.complete = true;
    hop?.finish();
  });
  on('undici:request:error', ({ request }) => hopOf(request)?.finish());
}

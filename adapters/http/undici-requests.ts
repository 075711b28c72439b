/** Follows the requests of the built-in fetch and of the undici package, which share channels. */
import type { Socket } from 'node:net';
import { Hop, isRedirect } from './hop.js';
import { subscribeAll } from './subscriptions.js';
import type { TransportObserver } from './transport.js';

interface UndiciRequest {
  method: string;
  origin: string | URL;
  path: string;
  upgrade?: string | null;
}

interface Message {
  request: UndiciRequest;
  socket: Socket;
  /** The head of the request as text. */
  headers: string;
  response: { statusCode: number; headers: unknown };
}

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

export function watchUndiciRequests(observer: TransportObserver): () => void {
  const { ordinals } = observer;
  const hops = new WeakMap<UndiciRequest, Hop>();
  return subscribeAll<Message>(observer, {
    // The later events run in the context of whoever opened the socket.
    'undici:request:create': ({ request }) => {
      if (leavesHttp(request)) return;
      const { method, origin, path } = request;
      const hop = new Hop({ method, authority: authorityOf(origin), path }, isLeavingPoolQueue);
      observer.began(hop);
      if (hop.owners.length > 0) hops.set(request, hop);
    },
    'undici:client:sendHeaders': ({ request, socket, headers }) => {
      // HTTP/2 has no request line, and its streams are not answered in order.
      if (leavesHttp(request) || !headers.startsWith(request.method)) ordinals.abandon(socket);
      const ordinal = ordinals.next(socket);
      hops.get(request)?.assign(socket, ordinal);
    },
    'undici:request:headers': ({ request, response: { statusCode, headers } }) => {
      if (statusCode < 200) return;
      hops.get(request)?.settle(isRedirect(statusCode) ? locationIn(headers) : undefined);
    },
    'undici:request:error': ({ request }) => hops.get(request)?.settle(),
  });
}

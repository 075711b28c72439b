/**
 * Follows the requests of node:http and node:https.
 *
 * Node 20 publishes nothing about a request until it has a socket and has been ended, which is too
 * late for a queued request or a streamed upload. So two prototype methods are watched as well.
 * Every request passes through them, however `request` or `get` was imported.
 */

import { Agent, ClientRequest, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { createTag } from '../shared/tag.js';
import { type Destination, Hop, isRedirect, type SentHead } from './hop.js';
import { abortRequest, limitAwaited, limitsHeld } from './node-agents.js';
import { watchNodeBody } from './response-body.js';
import { subscribeAll } from './subscriptions.js';
import type { TransportObserver } from './transport.js';
import { watchMethod } from './watch-method.js';

function leavesHttp(request: ClientRequest): boolean {
  return request.method === 'CONNECT' || request.hasHeader('upgrade');
}

function describeRequest(request: ClientRequest): Destination {
  const { method, path, host } = request;
  const { socketPath } = request as { socketPath?: string };
  if (socketPath) return { method, path, authority: host, dialled: host, socketPath };
  const header = request.getHeader('host');
  // Only the Host header has the port, but it is the application's own text if it names another host.
  const start = typeof header === 'string' && header.startsWith('[') ? 1 : 0;
  return typeof header === 'string' && header.startsWith(host, start)
    ? { method, path, authority: header }
    : { method, path, authority: host, dialled: host };
}

export function watchNodeRequests(observer: TransportObserver): () => void {
  const { guard, ordinals } = observer;
  const hops = createTag<ClientRequest, Hop>();
  const fail = guard((request: ClientRequest) => hops.get(request)?.settle());
  // 'close' comes just before the agent takes the socket back.
  const finish = guard((request: ClientRequest) => hops.get(request)?.finish());

  function onClose(this: ClientRequest): void {
    finish(this);
  }

  function begin(request: ClientRequest): void {
    if (!(request instanceof ClientRequest) || hops.get(request) || leavesHttp(request)) return;
    const hop = new Hop(describeRequest(request));
    hops.set(request, hop);
    observer.began(hop);
    if (hop.owners.length === 0) return;
    request.on('close', onClose);
    if (observer.breaks()) hop.abort = (error) => abortRequest(request, error);
  }

  const count = guard((request: ClientRequest, socket: Socket) => {
    const hop = hops.get(request);
    if (leavesHttp(request)) {
      ordinals.abandon(socket);
      hop?.settle();
      return;
    }
    const connection = ordinals.next(socket);
    if (!hop?.owners.length) return;
    hop.limits = limitsHeld(request, socket, hop.destination);
    hop.assign(connection, request as SentHead);
  });

  function onSocket(this: ClientRequest, socket: Socket): void {
    count(this, socket);
  }

  const undos = [
    watchMethod(
      Agent.prototype,
      'addRequest',
      guard((_agent: Agent, request: ClientRequest) => begin(request)),
      guard((agent: Agent, request: ClientRequest) => {
        const hop = hops.get(request);
        const limit = hop?.owners.length && limitAwaited(agent, request, hop.destination);
        if (limit) hop.queue(limit);
      }),
    ),
    watchMethod(
      ClientRequest.prototype,
      'onSocket',
      guard((request: ClientRequest) => {
        // With an agent, this may be the context of the request that freed the socket.
        if (!(request as { agent?: unknown }).agent) begin(request);
        // A request aborted by now gives the socket back unused, and never emits 'socket'. From that
        // event on, it is either written or takes the connection down with it.
        if (request.listenerCount('socket', onSocket) === 0) {
          request.prependListener('socket', onSocket);
        }
      }),
    ),
    subscribeAll<{ request: ClientRequest; response: IncomingMessage }>(observer, {
      // Despite its name, it is published when the response's headers arrive.
      'http.client.response.finish': ({ request, response }) => {
        const hop = hops.get(request);
        if (hop?.holdsSocket) watchNodeBody(hop, response);
        hop?.answer(isRedirect(response.statusCode) ? response.headers.location : undefined);
      },
      'http.client.request.error': ({ request }) => fail(request),
    }),
  ];
  return () => {
    for (const undo of undos) undo();
  };
}

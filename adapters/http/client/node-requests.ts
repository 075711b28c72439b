/**
 * Follows the requests of node:http and node:https.
 *
 * Node 20 publishes nothing about a request until it has a socket and has been ended, which is too
 * late for a queued request or a streamed upload. So two prototype methods are watched as well.
 * Every request passes through them, however `request` or `get` was imported.
 */

import { Agent, ClientRequest, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { replaceMethod } from '../../toolkit/watch-method.js';
import { type Destination, Hop, hopOf, isRedirect, type SentHead } from './hop.js';
import { abortRequest, isCapped, limitAwaited, limitsHeld } from './node-agents.js';
import { watchNodeBody } from './response-body.js';
import { subscribeAll } from './subscriptions.js';
import type { TransportObserver } from './transport.js';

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

type AddRequest = (this: Agent, ...args: unknown[]) => unknown;
type OnSocket = (this: ClientRequest, ...args: unknown[]) => unknown;

/** Every request comes through here, so the guards are written out and cost no call. */
export function watchNodeRequests(observer: TransportObserver): () => void {
  const { guard, failed, ordinals } = observer;
  let active = true;
  const finish = guard((request: ClientRequest) => hopOf(request)?.finish());

  // 'close' comes just before the agent takes the socket back.
  function onClose(this: ClientRequest): void {
    finish(this);
  }

  function onSocket(this: ClientRequest, socket: Socket): void {
    try {
      const hop = hopOf(this);
      if (leavesHttp(this)) {
        ordinals.abandon(socket);
        hop?.settle();
        return;
      }
      const connection = ordinals.next(socket);
      if (!hop?.owners.length) return;
      hop.limits = limitsHeld(this, socket, hop.destination);
      if (hop.limits && this.listenerCount('close', onClose) === 0) this.on('close', onClose);
      hop.assign(connection, this as SentHead);
    } catch (error) {
      failed(error);
    }
  }

  function begin(request: unknown, agent: Agent | undefined): void {
    try {
      if (!(request instanceof ClientRequest) || hopOf(request)) return;
      const hop = new Hop(describeRequest(request));
      hop.follow(request);
      hop.countedBy = ordinals;
      // A request aborted early gives its socket back unused, and never emits 'socket'. From that
      // event on, it is either written or takes the connection down with it.
      request.prependListener('socket', onSocket);
      const isBare = !leavesHttp(request) && observer.began(hop);
      if (hop.owners.length === 0) return;
      hop.head = request as SentHead;
      // A call with no slot to give back hears of its end from its client, or by an error.
      if (isBare || (agent && isCapped(agent))) request.on('close', onClose);
      if (observer.breaks()) hop.abort = (error) => abortRequest(request, error);
    } catch (error) {
      failed(error);
    }
  }

  /** For a request that has no agent, one whose agent is its own, or one older than this watch. */
  const beginLate = guard((request: ClientRequest) => {
    // With an agent, this may be the context of the request that freed the socket.
    if (!(request as { agent?: unknown }).agent) begin(request, undefined);
    if (request.listenerCount('socket', onSocket) === 0) {
      request.prependListener('socket', onSocket);
    }
  });

  const noteQueued = guard((agent: Agent, request: ClientRequest, hop: Hop) => {
    const limit = limitAwaited(agent, request, hop.destination);
    if (limit) hop.queue(limit);
  });

  const undos = [
    replaceMethod<AddRequest>(
      Agent.prototype,
      'addRequest',
      (addRequest) =>
        function (...args) {
          const request = args[0] as ClientRequest;
          if (active) begin(request, this);
          const result = Reflect.apply(addRequest, this, args);
          const hop = active && isCapped(this) && hopOf(Object(request));
          if (hop && hop.owners.length > 0) noteQueued(this, request, hop);
          return result;
        },
    ),
    replaceMethod<OnSocket>(
      ClientRequest.prototype,
      'onSocket',
      (original) =>
        function (...args) {
          if (active && hopOf(this)?.countedBy !== ordinals) beginLate(this);
          return Reflect.apply(original, this, args);
        },
    ),
    subscribeAll<{ request: ClientRequest; response: IncomingMessage }>(observer, {
      // Despite its name, it is published when the response's headers arrive.
      'http.client.response.finish': ({ request, response }) => {
        const hop = hopOf(request);
        if (hop?.holdsSocket) watchNodeBody(hop, response);
        hop?.answer(isRedirect(response.statusCode) ? response.headers.location : undefined);
      },
      'http.client.request.error': ({ request }) => hopOf(request)?.settle(),
    }),
  ];
  return () => {
    active = false;
    for (const undo of undos) undo();
  };
}

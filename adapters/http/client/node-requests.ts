/**
 * Follows the requests of node:http and node:https.
 *
 * Node 20 publishes nothing about a request until it has a socket and has been ended, which is too
 * late for a queued request or a streamed upload. So two prototype methods are watched as well.
 * Every request passes through them, however `request` or `get` was imported.
 */

import { Agent, ClientRequest, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Hooks } from '../hooks.js';
import { type Destination, Hop, hopOf, isRedirect, type SentHead } from './hop.js';
import { abortRequest, agentOf, isCapped, limitAwaited, limitsHeld } from './node-agents.js';
import type { Ordinals } from './ordinals.js';
import { watchNodeBody } from './response-body.js';
import { announce, anyAgentBreaks, failed, guard } from './watchers.js';

type Message = { request: ClientRequest; response: IncomingMessage };

function leavesHttp(request: ClientRequest): boolean {
  return request.method === 'CONNECT' || request.hasHeader('upgrade');
}

function describeRequest(request: ClientRequest): Destination {
  const { method, path, host } = request;
  const { socketPath } = request as { socketPath?: string };
  if (socketPath) return { method, path, authority: host, dialled: host, socketPath };
  const header = request.getHeader('host');
  // Only the Host header has the port. If it names another host, the application set it: ignore it.
  const start = typeof header === 'string' && header.startsWith('[') ? 1 : 0;
  return typeof header === 'string' && header.startsWith(host, start)
    ? { method, path, authority: header }
    : { method, path, authority: host, dialled: host };
}

export function watchNodeRequests(hooks: Hooks, ordinals: Ordinals): void {
  // 'close' comes just before the agent takes the socket back.
  const onClose = guard(function (this: ClientRequest) {
    hopOf(this)?.finish();
  });

  // Every request passes through this function and the next, so they save the extra call of `guard`.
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
      const isBare = !leavesHttp(request) && announce(hop, 'node');
      if (hop.owners.length === 0) return;
      hop.head = request as SentHead;
      // Other calls have no slot to give back, and their client or an error tells of their end.
      if (isBare || (agent && isCapped(agent))) request.on('close', onClose);
      if (anyAgentBreaks()) hop.abort = (error) => abortRequest(request, error);
    } catch (error) {
      failed(error);
    }
  }

  /** For a request that `addRequest` missed: it has no agent or a custom one, or predates the hooks. */
  const beginLate = guard((request: ClientRequest) => {
    // With an agent, this may be the context of the request that freed the socket.
    if (!agentOf(request)) begin(request, undefined);
    if (request.listenerCount('socket', onSocket) === 0) {
      request.prependListener('socket', onSocket);
    }
  });

  const noteQueued = guard((agent: Agent, request: ClientRequest, hop: Hop) => {
    const limit = limitAwaited(agent, request, hop.destination);
    if (limit) hop.queue(limit);
  });

  hooks.patch(
    Agent.prototype,
    'addRequest',
    (addRequest) =>
      function (this: Agent, ...args) {
        const request: ClientRequest = args[0];
        if (hooks.active) begin(request, this);
        const result = Reflect.apply(addRequest, this, args);
        const hop = hooks.active && isCapped(this) && hopOf(Object(request));
        if (hop && hop.owners.length > 0) noteQueued(this, request, hop);
        return result;
      },
  );
  hooks.patch(
    ClientRequest.prototype,
    'onSocket',
    (original) =>
      function (this: ClientRequest, ...args) {
        if (hooks.active && hopOf(this)?.countedBy !== ordinals) beginLate(this);
        return Reflect.apply(original, this, args);
      },
  );

  const on = (name: string, listener: (message: Message) => void): void =>
    hooks.subscribe(name, guard(listener));
  // Despite its name, this is published when the response's headers arrive.
  on('http.client.response.finish', ({ request, response }) => {
    const hop = hopOf(request);
    if (hop?.holdsSocket) watchNodeBody(hop, response);
    hop?.answer(isRedirect(response.statusCode) ? response.headers.location : undefined);
  });
  on('http.client.request.error', ({ request }) => hopOf(request)?.settle());
}

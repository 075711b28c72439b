/** Reads the limits of an `http.Agent` off its own lists, so that no subclass can mislead us. */
import type { Agent, ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { getOrCreate } from '../../../src/util/collections.js';
import type { Destination, Hop, SocketLimit } from './hop.js';

interface Limits {
  total: SocketLimit;
  /** By the agent's name for the origin, which can contain keys and must not be shown. */
  origins: Map<string, SocketLimit>;
}

/** Beyond this many origins, those without a socket are forgotten. */
const ORIGINS_KEPT = 256;
const known = new WeakMap<Agent, Limits>();

export function agentOf(request: ClientRequest): Agent | undefined {
  return (request as { agent?: Agent }).agent;
}

export function isCapped(agent: Agent): boolean {
  return agent.maxSockets < Infinity || agent.maxTotalSockets < Infinity;
}

function limitsOf(agent: Agent): Limits {
  return getOrCreate(known, agent, () => ({
    total: { authority: 'all origins', capacity: () => agent.maxTotalSockets },
    origins: new Map(),
  }));
}

function originLimit(agent: Agent, name: string, authority: string): SocketLimit {
  const { origins } = limitsOf(agent);
  return getOrCreate(origins, name, () => {
    if (origins.size >= ORIGINS_KEPT) {
      for (const old of origins.keys()) if (!agent.sockets[old]?.length) origins.delete(old);
    }
    return { authority, capacity: () => agent.maxSockets };
  });
}

/** If `agent` has just queued the request, returns the limit that the request waits for. */
export function limitAwaited(
  agent: Agent,
  request: ClientRequest,
  { authority }: Destination,
): SocketLimit | undefined {
  for (const name in agent.requests) {
    if ((agent.requests[name]?.at(-1) as unknown) !== request) continue;
    const originIsFull = (agent.sockets[name]?.length ?? 0) >= agent.maxSockets;
    return originIsFull ? originLimit(agent, name, authority) : limitsOf(agent).total;
  }
  return undefined;
}

export function limitsHeld(
  request: ClientRequest,
  socket: Socket,
  { authority }: Destination,
): Hop['limits'] {
  const agent = agentOf(request);
  if (!agent || !isCapped(agent)) return undefined;
  for (const name in agent.sockets) {
    if (!agent.sockets[name]?.includes(socket)) continue;
    const { total } = limitsOf(agent);
    if (!(agent.maxSockets < Infinity)) return [total];
    const origin = originLimit(agent, name, authority);
    return agent.maxTotalSockets < Infinity ? [origin, total] : [origin];
  }
  return undefined;
}

export function abortRequest(request: ClientRequest, error: Error): void {
  request.destroy(error);
  // A queued request would emit the error only on getting a socket, which a deadlock never gives it.
  const queues = (agentOf(request)?.requests ?? {}) as Record<string, unknown[]>;
  for (const [name, queue] of Object.entries(queues)) {
    const index = queue.indexOf(request);
    if (index < 0) continue;
    queue.splice(index, 1);
    if (queue.length === 0) delete queues[name];
    // This is how an agent tells a request that it will get no socket.
    Reflect.apply(request.onSocket, request, [undefined, error]);
  }
}

import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { createTag } from '../shared/tag.js';

// The counts belong to the process, not to an agent: one that starts later can use them too.
let users = 0;
/** Requests so far on each connection that was seen from birth. */
let counts = new WeakMap<object, number>();
const ordinals = createTag<object, number>();

function onConnection(message: unknown): void {
  counts.set((message as { socket: object }).socket, 0);
}

/** Node publishes this for every request but an upgrade, even for those that it answers itself. */
function onRequest(message: unknown): void {
  const { request, socket } = message as { request: object; socket: { _parent?: object | null } };
  // A TLS socket wraps the one that was accepted.
  const accepted = socket._parent ?? socket;
  const count = counts.get(accepted);
  if (count === undefined) return;
  counts.set(accepted, count + 1);
  ordinals.set(request, count + 1);
}

/** Counts the requests on every server connection, until the result is called. */
export function countRequests(): () => void {
  if (users++ === 0) {
    subscribe('net.server.socket', onConnection);
    subscribe('http.server.request.start', onRequest);
  }
  return (): void => {
    if (--users > 0) return;
    unsubscribe('net.server.socket', onConnection);
    unsubscribe('http.server.request.start', onRequest);
    // Requests now pass uncounted, so these connections must never yield an ordinal again.
    counts = new WeakMap();
  };
}

/** The request's place on its connection, from 1. Unknown if counting began in mid-connection. */
export function ordinalOf(request: object): number | undefined {
  return ordinals.get(request);
}

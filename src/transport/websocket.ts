import type { WebSocket } from 'ws';
import { LIMITS } from '../protocol/limits.js';

export const CONNECT_PATH = '/v1/connect';
export const HEARTBEAT_MS = 1000;

/** WebSocket close codes. */
export const CLOSE = { goingAway: 1001, refused: 1008 } as const;

/** A peer that has stopped reading is dropped, so that its backlog cannot grow without bound. */
export function sendMessage(socket: WebSocket, message: object): void {
  if (socket.readyState !== socket.OPEN) return;
  if (socket.bufferedAmount > LIMITS.messageBytes) socket.terminate();
  else socket.send(JSON.stringify(message));
}

/** A close frame has room for 123 bytes of reason. */
export function refuse(socket: WebSocket, reason: string): void {
  socket.close(CLOSE.refused, reason.replace(/[^ -~]/g, '?').slice(0, 123));
}

/** A coordinator may be served under a path. */
export function endpointOf(coordinator: URL, path: string): URL {
  return new URL(coordinator.pathname.replace(/\/+$/, '') + path, coordinator);
}

import type { WebSocket } from 'ws';
import { encodeWithin, LIMITS } from '../protocol/limits.js';
import { systemClock } from '../transport/system-clock.js';
import { TokenBucket } from '../util/token-bucket.js';

export const TOO_FAST = `expected at most ${LIMITS.messagesPerSecond} messages a second`;

export function messageAllowance(): TokenBucket {
  return new TokenBucket(systemClock.now, 1000 / LIMITS.messagesPerSecond, LIMITS.messageBurst);
}

export function tooLarge(what: string, bytes: number): string {
  return `expected ${what} of at most ${bytes / 2 ** 20} MB`;
}

/** What the WebSocket library objected to. Its messages hold none of the peer's data. */
export function frameFault(error: NodeJS.ErrnoException, bytes: number): string {
  return error.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'
    ? tooLarge('a message', bytes)
    : error.message;
}

/** Returns false if the message is too large. A peer that has stopped reading is dropped. */
export function sendWithin(
  socket: WebSocket,
  message: object,
  bytes: number,
  encode = encodeWithin,
): boolean {
  if (socket.readyState !== socket.OPEN) return true;
  const json = encode(message, bytes);
  if (json === undefined) return false;
  if (socket.bufferedAmount > bytes) socket.terminate();
  else socket.send(json);
  return true;
}

import type { Socket } from 'node:net';

const TAKEN_OVER = Number.NaN;

/**
 * Counts the requests on client connections. A count is right only if no request was missed, so a
 * new counter is needed after any time spent not watching.
 */
export class Ordinals {
  readonly #counts = new WeakMap<Socket, number>();

  /** Call before the request's first byte is written. Undefined if the position is not known. */
  next(socket: Socket): number | undefined {
    const before = this.#counts.get(socket) ?? (this.#isFresh(socket) ? 0 : undefined);
    if (before === undefined || Number.isNaN(before)) return undefined;
    this.#counts.set(socket, before + 1);
    return before + 1;
  }

  /** The connection carries something other than plain HTTP/1.1 from here on. */
  abandon(socket: Socket): void {
    this.#counts.set(socket, TAKEN_OVER);
  }

  #isFresh(socket: Socket): boolean {
    // TLS inside a CONNECT tunnel is a new socket object with the addresses of the one beneath.
    const beneath = (socket as { _parent?: Socket | null })._parent;
    return socket.bytesWritten === 0 && !(beneath && this.#counts.has(beneath));
  }
}

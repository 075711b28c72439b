/** The bodies that a snapshot's `capture` gets. Null means no body, and undefined an unreadable one. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import { BODY_BYTES_MAX } from '../client/bodies.js';

/** The methods of a response by which the application answers. */
export type AnswerMethod = 'end' | 'write' | 'flushHeaders' | 'json' | 'send';

/** A request's body, copied as it is read. The copy is dropped if it grows too large. */
export class BodyCopy {
  chunks: Buffer[] | undefined = [];
  bytes = 0;

  add(chunk: unknown, encoding: BufferEncoding | null): void {
    const isBytes = Buffer.isBuffer(chunk);
    this.bytes += isBytes || typeof chunk === 'string' ? chunk.length : Infinity;
    if (this.bytes > BODY_BYTES_MAX) this.chunks = undefined;
    this.chunks?.push(
      isBytes ? Buffer.from(chunk) : Buffer.from(chunk as string, encoding ?? undefined),
    );
  }
}

export function requestBodyOf(req: IncomingMessage, copy: BodyCopy | undefined): unknown {
  // Express 4 sets `body` to an empty object even if no parser reads it.
  if (!req.readableEnded) return undefined;
  const { body } = req as { body?: unknown };
  if (body !== undefined) return body;
  const isPlain = copy?.bytes && !req.headers['content-encoding'];
  return isPlain && copy.chunks ? Buffer.concat(copy.chunks) : undefined;
}

/** `given` is the first argument of the application's call to `method`. */
export function replyOf(res: ServerResponse, method: AnswerMethod, given: unknown): unknown {
  if (method === 'json' || method === 'send') return given ?? null;
  if (method !== 'end' || res.hasHeader?.('content-encoding')) return undefined;
  return typeof given === 'function' ? null : given || null;
}

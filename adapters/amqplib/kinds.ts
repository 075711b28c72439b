import type { Fields, Properties } from './library.js';

export const STREAM_OFFSET = 'x-stream-offset';

/** What a connection has learnt of a queue's type. The broker never says it. */
export type Kind = 'classic' | 'stream' | undefined;

/** A durable queue with no stated type has its vhost's default, which may be any. */
export function declaredKind({ arguments: given, durable, exclusive, autoDelete }: Fields): Kind {
  const type = given?.['x-queue-type'];
  if (type === 'classic' || type === 'stream') return type;
  return type === undefined && (!durable || exclusive || autoDelete) ? 'classic' : undefined;
}

/** A stream sets this header on each delivery. An application may also forward it to any queue. */
export function offsetOf({ headers }: Properties): number | undefined {
  const offset = headers?.[STREAM_OFFSET];
  return typeof offset === 'number' ? offset : undefined;
}

/** A consumer's position in a stream. */
export interface Reader {
  /** The offset of its latest delivery. */
  offset?: number | undefined;
  /** The broker leaves some messages out for it, so it may never get the last one. */
  filtered: boolean;
}

import type { Kind, Reader } from './library.js';
import type { Depth, Probe } from './probe.js';

/** A quorum queue that takes this long to answer is reported by the broker as empty and unconsumed. */
const BROKER_GIVES_UP_MS = 250;

export interface Known {
  kind: Kind;
  consumers: ReadonlySet<{ reader: Reader }>;
}

/** A stream has no consumer on this connection. It is ignored if another connection has one. */
export class Unread extends Error {
  constructor() {
    super('it is a stream, and no agent is known to consume it');
  }
}

/** What is left in a queue. It rejects if the broker's figures cannot be trusted. */
export async function depthOf(probe: Probe, name: string, known: Known): Promise<Depth> {
  const depth = await probe.depth(name);
  // The broker counts no consumers for a stream.
  if (depth.absent || depth.consumers > 0 || known.kind === 'classic') return depth;
  const readers = [...known.consumers].map(({ reader }) => reader);
  if (known.kind === 'stream' || readers.some(({ offset }) => offset !== undefined)) {
    return streamDepth(probe, name, depth, readers);
  }
  if (readers.length > 0) {
    throw new Error(
      'the broker does not count its consumer: it has no leader, or it is a stream, whose consumer should give x-stream-offset',
    );
  }
  if (depth.pending === 0 && (depth.tookMs ?? 0) >= BROKER_GIVES_UP_MS) {
    throw new Error('the broker was too slow for its count to be trusted');
  }
  return depth;
}

/**
 * A stream keeps handled messages, and its count is seconds old, so we read its last offset instead.
 * By the time the probe gets that message, the stream has announced it to every older reader on this
 * node. The flush that follows then delivers what is due to readers whose offset is unknown.
 */
async function streamDepth(
  probe: Probe,
  name: string,
  { pending: kept }: Depth,
  readers: readonly Reader[],
): Promise<Depth> {
  const last = await probe.lastOffset(name);
  if (last === undefined && (kept > 0 || readers.some(({ offset }) => offset !== undefined))) {
    throw new Error('it is a stream whose last message could not be read');
  }
  if (readers.length === 0) {
    if (last === undefined) return { pending: 0, consumers: 0 };
    throw new Unread();
  }
  const behind = readers.map(({ offset, filtered }) =>
    last === undefined || offset === undefined || filtered ? 0 : last - offset,
  );
  return { pending: Math.max(0, ...behind), consumers: 0, retains: true };
}

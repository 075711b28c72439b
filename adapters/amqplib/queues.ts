import { type Channel, type Queue, type QueueCounts, realClock } from '../../src/index.js';
import { getOrCreate } from '../../src/util/collections.js';
import { Unread } from './depth.js';
import { isOrdered, type Order } from './order.js';
import type { Depth } from './probe.js';
import type { Receipts } from './receipts.js';

/** Asks the broker through one connection. */
export type Counter = () => Promise<Depth>;

/** One record for each broker queue, however many of an agent's connections use it. */
export class SharedQueues {
  readonly #byKey = new Map<
    string,
    { queue: Queue; receipts: Receipts; counters: Map<Counter, Order> }
  >();

  join(
    channel: Channel,
    options: { name: string; key: string; temporary: boolean },
    { order, receipts: own }: { order: Order; receipts: Receipts },
    counter: Counter,
  ): { queue: Queue; receipts: Receipts; leave(): void } {
    this.#byKey.get(options.key)?.receipts.absorb(own);
    const { queue, receipts, counters } = getOrCreate(this.#byKey, options.key, () => {
      const counters = new Map<Counter, Order>();
      const count = (): Promise<QueueCounts> => countAll(counters, own);
      const ordered = (): boolean => isOrdered([...counters.values()]);
      return { queue: channel.queue({ ...options, count, ordered }), receipts: own, counters };
    });
    counters.set(counter, order);
    const leave = (): void => {
      if (!counters.delete(counter)) return;
      // What this connection had on its way may be lost, or be overtaken by another's.
      if (order.broken || order.publisher || order.consumer)
        for (const other of counters.values()) other.broken = true;
      if (counters.size > 0) return;
      this.#byKey.delete(options.key);
      queue.close();
    };
    return { queue, receipts, leave };
  }
}

/** Asks through every connection: each must be flushed, and only its owner sees an exclusive queue. */
async function countAll(counters: Map<Counter, Order>, receipts: Receipts): Promise<QueueCounts> {
  const askedAt = realClock.now();
  const answers = await Promise.allSettled([...counters.keys()].map((count) => count()));
  const depths = answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []));
  const failure = answers.find(
    (answer) => answer.status === 'rejected' && !(answer.reason instanceof Unread),
  );
  if (failure?.status === 'rejected') throw failure.reason;
  // Only the connections that consume a stream can say how much of it is left.
  const read = depths.filter((depth) => depth.retains);
  if (read.length > 0) {
    const pending = Math.max(...read.map((depth) => depth.pending));
    return { pending, retains: true, detail: pending > 0 ? `${pending} unread` : undefined };
  }
  if (depths.length < answers.length) throw new Unread();
  const pending = Math.max(0, ...depths.map((depth) => depth.pending));
  const consumers = Math.max(0, ...depths.map((depth) => depth.consumers));
  if (pending === 0) receipts.seenEmpty(askedAt);
  return { pending, consumers, detail: pending > 0 ? `${pending} ready` : undefined };
}

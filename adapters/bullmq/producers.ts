import type { AdapterKit, AnyFunction, Channel } from '../../src/index.js';
import { getOrCreate } from '../../src/util/collections.js';
import { attempt } from '../../src/util/errors.js';
import { intercept } from '../toolkit/around.js';
import type { Producer, Queue, Target } from './library.js';
import { type Outgoing, sendJobs } from './messages.js';
import type { QueueUse } from './queues.js';

interface FlowJob {
  queueName?: unknown;
  name?: string;
  data?: unknown;
  opts?: Outgoing['opts'];
  prefix?: string;
  children?: unknown;
}

/**
 * Runs `stop` when the target or the agent begins to close. A Worker's `close` does not call that of
 * its base class, so it needs `patch`.
 */
export function onClosing(
  kit: AdapterKit,
  target: Target,
  stop: () => void,
  wrap = intercept,
): void {
  const guarded = kit.guard(stop);
  kit.onClose(stop);
  wrap(kit, target, 'close', (close) => {
    guarded();
    return close();
  });
}

function trackAdding<K extends string>(
  kit: AdapterKit,
  channel: Channel,
  producer: Record<K, AnyFunction>,
  method: K,
  destinationsOf: (...args: unknown[]) => Outgoing[],
): void {
  // Early releases of version 5 have no job schedulers.
  if (typeof producer[method] !== 'function') return;
  intercept(kit, producer, method, (add, args) => {
    const adding = add();
    if (typeof adding?.then !== 'function') return adding;
    // If the arguments are malformed, the library will report that itself.
    const destinations = attempt(() => destinationsOf(...args)) ?? [];
    const label = (): string => `${method} to ${destinations[0]?.use.name ?? 'a queue'}`;
    return sendJobs(channel, label, destinations, adding);
  });
}

export function installQueue(kit: AdapterKit, queue: Queue, use: QueueUse): void {
  const { channel } = use;
  trackAdding(kit, channel, queue, 'add', (name, data, opts) => [
    { use, data, name: name as string, opts: opts as FlowJob['opts'] },
  ]);
  trackAdding(kit, channel, queue, 'addBulk', (jobs) =>
    (jobs as FlowJob[]).map(({ name, data, opts }) => ({ use, data, name, opts })),
  );
  trackAdding(kit, channel, queue, 'upsertJobScheduler', () => []);
  // It does not say which jobs it moved, so they count as one message that has no id.
  trackAdding(kit, channel, queue, 'retryJobs', () => [{ use, data: undefined }]);
  onClosing(kit, queue, () => use.close());
}

export function installFlowProducer(
  kit: AdapterKit,
  flows: Producer,
  channel: Channel,
  use: (qualifiedName: string) => QueueUse,
): void {
  const uses = new Map<string, QueueUse>();
  const destinationsOf = (nodes: unknown): Outgoing[] => {
    if (!Array.isArray(nodes) || flows.closing) return [];
    return nodes.flatMap(({ queueName, prefix, name: jobName, data, opts, children }: FlowJob) => {
      if (typeof queueName !== 'string' || queueName === '') return [];
      const name = `${prefix || (flows.opts.prefix ?? 'bull')}:${queueName}`;
      const own = getOrCreate(uses, name, () => use(name));
      return [{ use: own, data, name: jobName, opts }, ...destinationsOf(children)];
    });
  };
  trackAdding(kit, channel, flows, 'add', (flow) => destinationsOf([flow]));
  trackAdding(kit, channel, flows, 'addBulk', destinationsOf);
  onClosing(kit, flows, () => {
    for (const each of uses.values()) each.close();
    uses.clear();
  });
}

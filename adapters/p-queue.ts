import type { AnyFunction } from '../src/index.js';
import { hasMethods } from './toolkit/arguments.js';
import { defineAdapter } from './toolkit/define.js';
import { clears, scope } from './toolkit/verbs.js';

interface Queue {
  add: AnyFunction;
  clear(): void;
  concurrency: number;
  readonly pending: number;
}

/**
 * Tracks a p-queue queue, in place.
 *
 * @example
 * const queue = instrumentPQueue(agent, new PQueue({ concurrency: 4 }), { name: 'uploads' });
 * await queue.add(() => upload(file));
 */
export const instrumentPQueue = defineAdapter<Queue>({
  name: 'p-queue',
  versions: '^6 || ^9',
  hook: [{ required: ['p-queue'], imported: ['p-queue/dist/index.js'] }],
  expects: 'a PQueue',
  accepts: (queue) => hasMethods(queue, 'add', 'clear') && typeof queue.concurrency === 'number',
  resource: {
    kind: 'queue',
    // A pause or an interval cap leaves slots free, so a job that waits because of one can move.
    capacity: (queue) => queue.concurrency,
    inUse: (queue) => queue.pending > 0,
  },
  // `addAll` goes through `add`.
  methods: { add: scope({ callback: 0 }), clear: clears() },
});

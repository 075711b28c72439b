import type { AdapterKit, AdapterOptions, Agent, AnyFunction, Resource } from '../src/index.js';
import { checkAdapterArguments, expectArgument, hasMethods } from './toolkit/arguments.js';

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
export function instrumentPQueue<T extends Queue>(
  agent: Agent,
  queue: T,
  options: AdapterOptions = {},
): T {
  checkAdapterArguments('instrumentPQueue', agent, options);
  expectArgument(
    hasMethods(queue, 'add', 'clear') && typeof queue.concurrency === 'number',
    'instrumentPQueue',
    'a PQueue',
    queue,
  );
  agent.adapt('p-queue', queue, (kit) => install(agent, kit, queue, options));
  return queue;
}

function install(agent: Agent, kit: AdapterKit, queue: Queue, options: AdapterOptions): void {
  let known = queue.concurrency;
  function capacity(): number {
    const before = known;
    known = queue.concurrency;
    // Setting up an idle queue is harmless. Whoever resizes a busy one may do so again.
    if (known !== before && queue.pending > 0) {
      resource.doubt('its concurrency has been changed while in use');
    }
    return known;
  }
  // A pause or an interval cap leaves slots free, so those who wait because of one can move.
  const resource: Resource = agent.resource({
    name: options.name ?? 'queue',
    kind: 'queue',
    capacity,
    relevant: options.relevant,
  });

  // A job that a resize has started leaves no waiter behind, for whom the capacity would be read.
  const noticeResize = { granted: capacity };

  // `addAll` goes through `add`.
  kit.intercept(
    queue,
    'add',
    (add) =>
      function (this: unknown, ...args: unknown[]): unknown {
        const [fn, ...rest] = args;
        if (typeof fn !== 'function') return add.apply(this, args);
        // Each job starts the next, so the queue's listeners would inherit some earlier caller's task.
        return resource.scope(
          fn as AnyFunction,
          (body) => kit.outside(() => add.call(this, body, ...rest)),
          noticeResize,
        );
      },
  );

  kit.intercept(
    queue,
    'clear',
    (clear) =>
      function (this: unknown, ...args: []): unknown {
        // First, because a listener may add to the queue again before `clear` returns.
        resource.clearWaits();
        return clear.apply(this, args);
      },
  );
}

import type { AdapterKit, AdapterOptions, Agent, AnyFunction, Resource } from '../src/index.js';
import { checkAdapterArguments, expectArgument, hasMethods } from './shared/arguments.js';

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
  // A pause or an interval cap leaves slots free, so those who wait because of one can move.
  const resource = agent.resource({
    name: options.name ?? 'queue',
    kind: 'queue',
    capacity: () => queue.concurrency,
    relevant: options.relevant,
  });

  // `addAll` goes through `add`.
  kit.patch(
    queue,
    'add',
    (add) =>
      function (this: unknown, ...args: unknown[]): unknown {
        const [fn, ...rest] = args;
        if (typeof fn !== 'function') return add.apply(this, args);
        // Each job starts the next, so the queue's listeners would inherit some earlier caller's task.
        return resource.scope(fn as AnyFunction, (body) =>
          kit.outside(() => add.call(this, body, ...rest)),
        );
      },
  );

  kit.patch(
    queue,
    'clear',
    (clear) =>
      function (this: unknown): void {
        // First, because a listener may add to the queue again before `clear` returns.
        resource.clearWaits();
        clear.call(this);
      },
  );

  watchConcurrency(kit, queue, resource);
}

function watchConcurrency(kit: AdapterKit, queue: Queue, resource: Resource): void {
  const own = Reflect.getOwnPropertyDescriptor(queue, 'concurrency');
  const below: object = own
    ? Object.defineProperty({}, 'concurrency', own)
    : Object.getPrototypeOf(queue);
  const get = (): number => Reflect.get(below, 'concurrency', queue);
  function set(value: number): void {
    const [before, busy] = [get(), queue.pending > 0];
    Reflect.set(below, 'concurrency', value, queue);
    // Setting up an idle queue is harmless. Whoever resizes a busy one may do so again.
    if (busy && get() !== before) resource.doubt('its concurrency has been changed while in use');
  }
  if (own && !own.set) return;
  Reflect.defineProperty(queue, 'concurrency', { get, set, configurable: true });
  kit.onClose(() => {
    if (Reflect.getOwnPropertyDescriptor(queue, 'concurrency')?.set !== set) return;
    if (own) Reflect.defineProperty(queue, 'concurrency', own);
    else Reflect.deleteProperty(queue, 'concurrency');
  });
}

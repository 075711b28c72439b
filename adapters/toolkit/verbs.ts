import type {
  AdapterKit,
  AdapterOptions,
  Agent,
  AnyFunction,
  Hold,
  Resource,
} from '../../src/index.js';
import { ignore } from '../../src/util/errors.js';
import { type Around, intercept } from './around.js';
import { Handoff } from './handoff.js';

/** What the verbs of one lock or pool share. */
interface Tracking {
  kit: AdapterKit;
  target: object;
  resource: Resource;
  capacity(): number;
  /** The hold of each item that is lent out. */
  loans: Map<unknown, Hold>;
  /** The name of the method that the library is about to call for a scope. */
  inner: Handoff<string>;
}

/** Says what one of a library's methods does, by making the wrapper that records it. */
type Verb = (tracking: Tracking, method: string) => Around<object, AnyFunction>;

/** Describes a lock or pool that is one resource. */
export interface Mirror<Target> {
  resource: {
    /** Also the resource's default name. */
    kind: string;
    capacity(target: Target): number;
    keepSites?: boolean;
    /** Whether a slot is taken. Give it if the application can change the capacity. */
    inUse?(target: Target): boolean;
  };
  methods: { [Method in keyof Target]?: Verb };
}

/** Makes the resource of `target`, and intercepts each of its methods with that method's verb. */
export function mirror<Target extends object>(
  agent: Agent,
  kit: AdapterKit,
  target: Target,
  options: AdapterOptions,
  { resource: { capacity: read, inUse, ...rest }, methods }: Mirror<Target>,
): void {
  const { name = rest.kind, relevant } = options;
  const size = (): number => read(target);
  const watched = inUse && watchResizes(size, () => inUse(target));
  const capacity = watched ? (): number => watched(resource) : size;
  const resource: Resource = agent.resource({ ...rest, name, capacity, relevant });
  const inner = new Handoff<string>();
  const tracking: Tracking = { kit, target, resource, capacity, loans: new Map(), inner };
  for (const [method, verb] of Object.entries(methods) as [string, Verb][]) {
    intercept(kit, target as Record<string, AnyFunction>, method, verb(tracking, method));
  }
}

/** Reads a capacity. Resizing an idle resource is harmless, but whoever resizes a busy one may do so again. */
export function watchResizes(
  read: () => number,
  inUse: () => boolean,
): (resource: Resource) => number {
  let known = read();
  return (resource) => {
    const previous = known;
    known = read();
    if (known !== previous && inUse())
      resource.doubt('its concurrency has been changed while in use');
    return known;
  };
}

/** Ends the loan of `item`, and begins a new one if there is a `hold`. */
function setLoan({ loans }: Tracking, item: unknown, hold?: Hold): unknown {
  loans.get(item)?.release();
  if (hold) loans.set(item, hold);
  else loans.delete(item);
  return item;
}

/**
 * The method holds a slot while it runs the argument at index `callback`. In a pool, `via` names the
 * `lends` method that it calls, before any of the application's code, for the callback's item.
 */
export function scope({ callback, via }: { callback: number; via?: string }): Verb {
  return (tracking) => {
    const { kit, resource, inner } = tracking;
    // The agent reads the capacity only for a waiter. A resize may leave none, so it is read at each grant too.
    const noticeResize = { granted: tracking.capacity };
    return (call, args) => {
      const fn = args[callback] as AnyFunction;
      if (typeof fn !== 'function') return call();
      if (!via) {
        // Each callback starts the next, so the library's listeners would inherit another caller's task.
        const start = (body: AnyFunction): PromiseLike<unknown> =>
          kit.outside(() => call(args.with(callback, body)));
        return resource.scope(fn, start, noticeResize);
      }
      let granted = false;
      const borrow = (body: AnyFunction): PromiseLike<unknown> => {
        function borrower(item: unknown): unknown {
          const result = body(item);
          // A broken wait skips the callback, and the pool takes its item back only after a promise.
          return granted ? result : Promise.resolve();
        }
        return inner.offer(via, () => call(args.with(callback, borrower)));
      };
      return resource.scope(fn, borrow, {
        granted(hold, [item]) {
          granted = true;
          setLoan(tracking, item, hold);
        },
      });
    };
  };
}

/** The method resolves with an item. If its wait was broken, the item goes to the method `giveBack`. */
export function lends({ giveBack }: { giveBack: string }): Verb {
  return (tracking, method) => {
    const { kit, target, resource, inner } = tracking;
    const options = {
      granted: (item: unknown, hold: Hold) => setLoan(tracking, item, hold),
      giveBack: (item: unknown) =>
        Reflect.get(target, giveBack).call(target, item)?.catch?.(ignore),
    };
    return (call) => {
      // A pool makes a new item for its first waiter, which need not be this caller.
      const start = (): PromiseLike<unknown> => kit.outside(call);
      return inner.take() === method ? start() : resource.acquire(start, options);
    };
  };
}

/** The method resolves with a function that frees the slot. */
export function locks(): Verb {
  return ({ kit, resource }) => {
    const options = {
      granted: (release: AnyFunction, hold: Hold): AnyFunction =>
        function (this: unknown, ...args: unknown[]): unknown {
          hold.release();
          return kit.outside(() => release.apply(this, args));
        },
      giveBack: (release: AnyFunction) => release(),
    };
    return (call) => resource.acquire(() => kit.outside(call), options);
  };
}

/** The method takes back the item that is its argument at index `item`. */
export function returns(item: number): Verb {
  return (tracking) => (call, args) => {
    setLoan(tracking, args[item]);
    return tracking.kit.outside(call);
  };
}

/** The method drops every waiter. That is recorded first, because a listener may add a new one. */
export function clears(): Verb {
  return (tracking) => (call) => {
    tracking.resource.clearWaits();
    return call();
  };
}

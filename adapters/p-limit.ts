import {
  type AdapterKit,
  type AdapterOptions,
  type Agent,
  type AnyFunction,
  type Resource,
  realClock,
} from '../src/index.js';
import { hasMethods } from './toolkit/arguments.js';
import { defineAdapter } from './toolkit/define.js';
import { watchResizes } from './toolkit/verbs.js';

interface Limit extends AnyFunction {
  readonly activeCount: number;
  readonly pendingCount: number;
  clearQueue(): void;
  concurrency?: number;
}

/** How many functions a limiter runs at once. */
interface Concurrency {
  read(): number;
  /** Called whenever the concurrency may have changed, or become known. */
  refresh(resource: Resource): void;
}

/**
 * Returns a limiter to use in place of `limit`. Both share one queue, but only calls to the
 * returned one are tracked.
 *
 * @example
 * const limit = instrumentPLimit(agent, pLimit(4), { name: 'downloads' });
 * await Promise.all(urls.map((url) => limit(() => download(url))));
 */
export const instrumentPLimit = defineAdapter<Limit>({
  name: 'p-limit',
  versions: '^3 || ^7',
  hook: [{ required: ['p-limit'], imported: ['p-limit/index.js'] }],
  expects: 'a limiter, as returned by pLimit(concurrency)',
  accepts: (limit) =>
    typeof limit === 'function' &&
    typeof limit.activeCount === 'number' &&
    hasMethods(limit, 'clearQueue'),
  wrap(agent, limit, options) {
    const wrapper = agent.adapt('p-limit', limit, (kit) => wrap(agent, kit, limit, options));
    // Instrumenting the wrapper gives the same wrapper.
    return agent.adapt('p-limit', wrapper, () => wrapper);
  },
});

function exposedConcurrency(limit: Limit): Concurrency {
  const read = (): number => limit.concurrency ?? Infinity;
  return { read, refresh: watchResizes(read, () => limit.activeCount > 0) };
}

/**
 * Older versions hide their concurrency, and even a call that will run at once counts as pending
 * for a microtask. Once the microtasks have drained, a waiter means that every slot is taken.
 */
function learnedConcurrency(limit: Limit): Concurrency {
  let learned = Infinity;
  let looking = false;
  function look(resource: Resource): void {
    looking = false;
    if (limit.pendingCount === 0) return;
    learned = limit.activeCount;
    // This also makes the agent look again at a queue that it took to be moving.
    resource.doubt(undefined);
  }
  return {
    read: () => learned,
    refresh(resource) {
      if (looking || learned !== Infinity) return;
      looking = true;
      resource.doubt('its concurrency is not known yet');
      realClock.defer(() => look(resource));
    },
  };
}

/** The library's `map` calls the inner limiter, where we would not see it. */
function mapThrough(limited: AnyFunction): AnyFunction {
  return async function map(iterable: Iterable<unknown>, fn: unknown): Promise<unknown[]> {
    const results: Promise<unknown>[] = [];
    try {
      Array.from(iterable, (value, index) => results.push(limited(fn, value, index)));
    } catch (error) {
      // As in the library: the caller hears of the iterable's failure, and of no other.
      for (const result of results) result.catch(() => {});
      throw error;
    }
    return Promise.all(results);
  };
}

function wrap(agent: Agent, kit: AdapterKit, limit: Limit, options: AdapterOptions): Limit {
  const exposed = typeof limit.concurrency === 'number';
  const concurrency = exposed ? exposedConcurrency(limit) : learnedConcurrency(limit);
  const resource = agent.resource({
    name: options.name ?? 'limiter',
    kind: 'limiter',
    capacity: concurrency.read,
    relevant: options.relevant,
  });

  const limited = (fn: unknown, ...args: unknown[]): unknown => {
    if (kit.closed || typeof fn !== 'function') return limit(fn, ...args);
    concurrency.refresh(resource);
    return resource.scope(fn as AnyFunction, (body) => limit(body, ...args));
  };

  // The getters close over the library's state, so they work on any object.
  const properties: PropertyDescriptorMap = Object.getOwnPropertyDescriptors(limit);
  properties.clearQueue = {
    value(): void {
      limit.clearQueue();
      resource.clearWaits();
    },
  };
  if (properties.map) {
    const { name } = properties.map.value as AnyFunction;
    properties.map = { value: Object.defineProperty(mapThrough(limited), 'name', { value: name }) };
  }
  if (exposed) {
    properties.concurrency = {
      get: concurrency.read,
      set(value: number): void {
        limit.concurrency = value;
        concurrency.refresh(resource);
      },
    };
  }
  return Object.defineProperties(limited, properties) as Limit;
}

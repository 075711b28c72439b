import type { AnyFunction } from '../../util/patch.js';
import type { Variable } from './agent-types.js';
import type { Hold, Queue, Resource } from './handle-types.js';
import type { AdapterKit } from './kit-types.js';

/** The record behind a handle. Anything else is given back as it is, for the caller to refuse. */
export let recordOf: (handle: unknown) => unknown;

/**
 * Stands for a record outside the agent. It shows only the members that its interface declares, so
 * programs cannot come to depend on the rest.
 */
class Handle {
  readonly #record: Record<string, AnyFunction>;

  constructor(record: object) {
    this.#record = record as Record<string, AnyFunction>;
  }

  static {
    recordOf = (handle) => (handle instanceof Handle ? handle.#record : handle);
  }

  static forward(key: string, isGetter: boolean): PropertyDescriptor {
    function get(this: Handle): unknown {
      return this.#record[key];
    }
    function value(this: Handle, ...args: unknown[]): unknown {
      return Reflect.apply(this.#record[key] as AnyFunction, this.#record, args);
    }
    return { configurable: true, ...(isGetter ? { get } : { value, writable: true }) };
  }
}

/** Returns the function that makes a handle of type `T` for a record. */
function defineHandle<T extends object>(
  name: string,
  methods: (keyof T & string)[],
  getters: (keyof T & string)[] = [],
): (record: T) => T {
  const Kind = Object.defineProperty(class extends Handle {}, 'name', { value: name });
  for (const key of [...methods, ...getters])
    Object.defineProperty(Kind.prototype, key, Handle.forward(key, getters.includes(key)));
  return (record) => new Kind(record) as T;
}

export const resourceHandle = defineHandle<Omit<Resource, 'holds'>>('Resource', [
  'scope',
  'acquire',
  'doubt',
  'clearWaits',
]);
export const holdHandle = defineHandle<Hold>(
  'Hold',
  ['release', 'use', 'claim'],
  ['weight', 'own'],
);
export const queueHandle = defineHandle<Queue>('Queue', ['consume', 'close']);
export const variableHandle = defineHandle<Variable<unknown>>(
  'Variable',
  ['get', 'set', 'update'],
  ['name', 'dirty'],
);
export const adapterKitHandle = defineHandle<AdapterKit>(
  'AdapterKit',
  [
    'patch',
    'intercept',
    'likeLibrary',
    'busy',
    'onClose',
    'guard',
    'bind',
    'wait',
    'scope',
    'currentWait',
    'outside',
    'control',
  ],
  ['warn', 'breaks', 'closed'],
);

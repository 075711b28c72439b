/** The part of a WeakMap that a tag offers. */
export interface Tag<K extends object, V> {
  get(object: K): V | undefined;
  set(object: K, value: V): void;
}

class Host {
  constructor(object: object) {
    // biome-ignore lint/correctness/noConstructorReturn: a subclass then puts its private field on it
    return object;
  }
}

/**
 * A WeakMap for the hot path, kept in a private field of each key, where nobody else can see it. V8
 * keeps a real WeakMap's values through a minor collection, and with them a whole request.
 */
export function createTag<K extends object, V>(): Tag<K, V> {
  return class Tagged extends Host {
    #value: V | undefined;

    static get(object: K): V | undefined {
      return typeof object === 'object' && object !== null && #value in object
        ? object.#value
        : undefined;
    }

    static set(object: K, value: V): void {
      (#value in object ? object : new Tagged(object)).#value = value;
    }
  };
}

// biome-ignore lint/suspicious/noExplicitAny: the one bound that every function type satisfies
export type AnyFunction = (this: any, ...args: any[]) => any;

/** Our wrappers that were undone while another lay on top of them, and what each had replaced. */
const retired = new WeakMap<object, PropertyDescriptor | undefined>();

/** Gives `wrapper` the name, arity and other properties of `original`. */
export function disguise<F extends AnyFunction>(wrapper: F, original: AnyFunction): F {
  for (const key of Reflect.ownKeys(original)) {
    if (key === 'prototype' || key === 'arguments' || key === 'caller') continue;
    Reflect.defineProperty(wrapper, key, Reflect.getOwnPropertyDescriptor(original, key) ?? {});
  }
  return wrapper;
}

/** An inherited method is looked up at each call, since a test may stub it and then restore it. */
function methodOf(object: object, key: PropertyKey): AnyFunction {
  const method: AnyFunction = Reflect.get(object, key);
  if (Object.hasOwn(object, key)) return method;
  return disguise(function (this: unknown, ...args: unknown[]): unknown {
    return Reflect.apply(Object.getPrototypeOf(object)[key] ?? method, this, args);
  }, method);
}

/**
 * Gives `object` a method of its own, which `wrap` makes from the present one. Returns the undo, or
 * undefined if the property is read-only. A wrapper that lies under someone else's stays when it is
 * undone, and must then pass calls through.
 */
export function patch(
  object: object,
  key: PropertyKey,
  wrap: (original: AnyFunction) => AnyFunction,
  original = methodOf(object, key),
): (() => void) | undefined {
  const value = disguise(wrap(original), original);
  const before = Reflect.getOwnPropertyDescriptor(object, key);
  const descriptor = {
    value,
    enumerable: before?.enumerable ?? false,
    configurable: true,
    writable: true,
  };
  if (!Reflect.defineProperty(object, key, descriptor)) return undefined;
  return () => {
    retired.set(value, before);
    for (let restored = true; restored; ) {
      const top = Reflect.getOwnPropertyDescriptor(object, key)?.value as object;
      if (!retired.has(top)) return;
      const below = retired.get(top);
      restored = below
        ? Reflect.defineProperty(object, key, below)
        : Reflect.deleteProperty(object, key);
    }
  };
}

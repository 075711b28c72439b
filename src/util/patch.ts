// biome-ignore lint/suspicious/noExplicitAny: the one bound that every function type satisfies
export type AnyFunction = (this: any, ...args: any[]) => any;
export type Wrap = (original: AnyFunction) => AnyFunction;
type Undo = () => void;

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

/** Gives `wrapper` only the name and arity of `original`. */
export function nameLike<F extends AnyFunction>(wrapper: F, { name, length }: AnyFunction): F {
  return Object.defineProperties(wrapper, { name: { value: name }, length: { value: length } });
}

/** An inherited method is looked up at each call, since a test may stub it and then restore it. */
function inherited(object: object, key: PropertyKey, method: AnyFunction): AnyFunction {
  return function (this: unknown, ...args: unknown[]): unknown {
    return Reflect.apply(Object.getPrototypeOf(object)[key] ?? method, this, args);
  };
}

function methodOf(object: object, key: PropertyKey): AnyFunction {
  const method: AnyFunction = Reflect.get(object, key);
  return Object.hasOwn(object, key) ? method : disguise(inherited(object, key, method), method);
}

/**
 * Gives `object` a method of its own, which `wrap` makes from the present one. Returns the undo, or
 * undefined if the property is read-only. A wrapper that lies under someone else's stays when it is
 * undone, and must then pass calls through.
 */
export function patch(
  object: object,
  key: PropertyKey,
  wrap: Wrap,
  original = methodOf(object, key),
): Undo | undefined {
  const value = disguise(wrap(original), original);
  return replace(object, key, { value, configurable: true, writable: true });
}

/**
 * Like `patch`, but the wrapper inherits the method's properties instead of copying them, so a test
 * stub's count of calls stays current. `enumerable` applies only if the method was inherited.
 */
export function patchLive(
  object: object,
  key: PropertyKey,
  wrap: Wrap,
  enumerable = false,
): Undo | undefined {
  const method: AnyFunction = Reflect.get(object, key);
  const own = Reflect.getOwnPropertyDescriptor(object, key);
  const value = nameLike(wrap(own ? method : inherited(object, key, method)), method);
  if (own) Object.setPrototypeOf(value, method);
  const attributes = own && 'value' in own ? {} : { configurable: true, writable: true };
  return replace(object, key, { ...attributes, enumerable: own?.enumerable ?? enumerable, value });
}

function replace(
  object: object,
  key: PropertyKey,
  descriptor: PropertyDescriptor,
): Undo | undefined {
  const before = Reflect.getOwnPropertyDescriptor(object, key);
  if (!Reflect.defineProperty(object, key, descriptor)) return undefined;
  return () => {
    retired.set(descriptor.value, before);
    for (let restored = true; restored; ) {
      const top = Reflect.getOwnPropertyDescriptor(object, key)?.value as object;
      if (!retired.has(top)) return;
      const below = retired.get(top);
      retired.delete(top);
      restored = below
        ? Reflect.defineProperty(object, key, below)
        : Reflect.deleteProperty(object, key);
    }
  };
}

type Method = (this: unknown, ...args: unknown[]) => unknown;

/**
 * Like `kit.patch`, but it belongs to no one agent. Returns the undo, after which a wrapper that lies
 * under someone else's stays in place, and must do nothing of its own. `enumerable` is for a method
 * that the object inherits. One of its own keeps its attributes.
 */
export function replaceMethod<M extends (this: never, ...args: never[]) => unknown>(
  object: object,
  name: string | symbol,
  wrap: (original: M) => M,
  enumerable = false,
): () => void {
  const present = Reflect.get(object, name) as M;
  const own = Reflect.getOwnPropertyDescriptor(object, name);
  // A test may stub the prototype's method later, or restore one that is stubbed now.
  function inherited(this: unknown, ...args: unknown[]): unknown {
    return Reflect.apply(Object.getPrototypeOf(object)[name], this, args);
  }
  const value = Object.defineProperties(wrap(own ? present : (inherited as unknown as M)), {
    name: { value: present.name },
    length: { value: present.length },
  });
  // A stub keeps its count of calls and its `restore` on itself, and they must still be found.
  if (own) Object.setPrototypeOf(value, present);
  const attributes = own && 'value' in own ? {} : { configurable: true, writable: true };
  Reflect.defineProperty(object, name, {
    ...attributes,
    enumerable: own?.enumerable ?? enumerable,
    value,
  });
  return () => {
    if (Reflect.get(object, name) !== value) return;
    if (own) Reflect.defineProperty(object, name, own);
    else Reflect.deleteProperty(object, name);
  };
}

/** Only looks on. `after` also gets the result. Returns the function that undoes it. */
export function watchMethod<T, A, B>(
  object: T & object,
  name: string | symbol,
  before: ((self: T, first: A, second: B) => void) | undefined,
  after?: (self: T, first: A, result: unknown) => void,
): () => void {
  let active = true;
  const undo = replaceMethod<Method>(
    object,
    name,
    (original) =>
      function (...args) {
        if (active) before?.(this as T, args[0] as A, args[1] as B);
        const result = Reflect.apply(original, this, args);
        if (active) after?.(this as T, args[0] as A, result);
        return result;
      },
  );
  return () => {
    active = false;
    undo();
  };
}

type Method = (this: unknown, ...args: unknown[]) => unknown;

/**
 * Like `kit.patch`, but it belongs to no one agent, and only looks on. `after` also gets the result.
 * Returns the function that undoes it.
 */
export function watchMethod<T, A, B>(
  object: T & object,
  name: string | symbol,
  before: ((self: T, first: A, second: B) => void) | undefined,
  after?: (self: T, first: A, result: unknown) => void,
): () => void {
  const original = Reflect.get(object, name) as Method;
  const own = Reflect.getOwnPropertyDescriptor(object, name);
  let active = true;
  const wrapper: Method = function (...args) {
    if (active) before?.(this as T, args[0] as A, args[1] as B);
    const result = original.apply(this, args);
    if (active) after?.(this as T, args[0] as A, result);
    return result;
  };
  const value = Object.defineProperties(wrapper, {
    name: { value: original.name },
    length: { value: original.length },
  });
  Reflect.defineProperty(object, name, { configurable: true, writable: true, value });
  return () => {
    active = false;
    if (Reflect.get(object, name) !== wrapper) return;
    if (own) Reflect.defineProperty(object, name, own);
    else Reflect.deleteProperty(object, name);
  };
}

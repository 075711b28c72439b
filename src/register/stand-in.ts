import type { AnyFunction } from '../util/patch.js';

/** The families that are making something right now. A Mutex makes a Semaphore, and is one lock. */
const making = new Set<object>();

/** Covers `prototype.constructor`, and aliases such as `Sequelize.Sequelize`. */
function redirect(holder: object, from: AnyFunction, to: AnyFunction): void {
  for (const key of Reflect.ownKeys(holder)) {
    if (Reflect.getOwnPropertyDescriptor(holder, key)?.value === from) {
      Reflect.defineProperty(holder, key, { value: to });
    }
  }
}

/**
 * Stands in for a class or factory, and passes what it makes through `finish`. Being a proxy, it shares
 * the original's prototype and statics, so `instanceof` and subclasses work as they did.
 */
export function standIn(
  original: AnyFunction,
  family: object,
  finish: (made: unknown) => unknown,
): AnyFunction {
  function make(create: () => unknown): unknown {
    if (making.has(family)) return create();
    making.add(family);
    try {
      return finish(create());
    } finally {
      making.delete(family);
    }
  }

  const proxy: AnyFunction = new Proxy(original, {
    construct: (target, args, newTarget) =>
      make(() => Reflect.construct(target, args, newTarget)) as object,
    apply(target, self, args): unknown {
      // A subclass in the style of ES5 calls its parent on an object that it has made itself.
      const inherits = Object.prototype.isPrototypeOf.call(target.prototype ?? target, self);
      if (!inherits) return make(() => Reflect.apply(target, self, args));
      let result: unknown;
      make(() => {
        result = Reflect.apply(target, self, args);
        return result ?? self;
      });
      return result;
    },
  });
  redirect(original, original, proxy);
  if (original.prototype) redirect(original.prototype, original, proxy);
  return proxy;
}

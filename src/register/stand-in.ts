import type { AnyFunction } from '../util/patch.js';

/** The libraries that are making a target now. Its parts, such as a Mutex's Semaphore, are skipped. */
const making = new Set<object>();

/** Points `prototype.constructor`, and aliases such as `Sequelize.Sequelize`, at the stand-in. */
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
  library: object,
  finish: (made: unknown) => unknown,
): AnyFunction {
  function make(create: () => unknown): unknown {
    if (making.has(library)) return create();
    making.add(library);
    try {
      return finish(create());
    } finally {
      making.delete(library);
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

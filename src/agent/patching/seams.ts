/**
 * A seam is a pass-through on the prototype that declares a method. It sends the calls of watched
 * instances to their wrappers. Subclass overrides and test stubs lie above it, so they get the
 * application's own arguments, and the application gets their own results.
 */

import { isProxy } from 'node:util/types';
import { getOrCreate, WeakList } from '../../util/collections.js';
import type { AnyFunction } from '../../util/patch.js';
import { patch } from '../../util/patch.js';

interface Seam {
  /** The property under which an instance keeps its wrapper. A proxy of the instance finds it too. */
  readonly slot: symbol;
  readonly original: AnyFunction;
  readonly users: Set<Seams>;
  readonly undo: () => void;
  readonly method: AnyFunction;
}

const byPrototype = new WeakMap<object, Map<PropertyKey, Seam>>();

/** The farthest prototype that has `key`, which is the library's own class. */
function declarerOf(prototype: object | null, key: PropertyKey): object | undefined {
  if (!prototype) return undefined;
  const farther = declarerOf(Object.getPrototypeOf(prototype), key);
  return farther ?? (Object.hasOwn(prototype, key) ? prototype : undefined);
}

/** Knows the mocks of node:test, Jest, Vitest and Sinon. */
function isMock(method: AnyFunction): boolean {
  const { mock, isSinonProxy } = method as { mock?: unknown; isSinonProxy?: unknown };
  return mock !== undefined || isSinonProxy === true;
}

/** A seam that was put over a stub goes when the stub is restored. Any other is taken to lie under what is there now. */
function isInPlace(seam: Seam, present: AnyFunction): boolean {
  if (seam.users.size === 0) return false;
  return present === seam.method || (present !== seam.original && !isMock(seam.original));
}

/** A proxy's `get` trap is the application's code, which may not expect a symbol. */
function throughProxy(proxy: object, slot: symbol): AnyFunction | undefined {
  const own = Reflect.getOwnPropertyDescriptor(proxy, slot)?.value;
  // Some proxies, such as Prisma's, give a value by no other way.
  return own ?? (slot in proxy ? Reflect.get(proxy, slot) : undefined);
}

function newSeam(prototype: object, key: PropertyKey): Seam | undefined {
  const slot = Symbol(`stillpoint ${String(key)}`);
  const original: AnyFunction = Reflect.get(prototype, key);
  function method(this: Record<symbol, AnyFunction> | undefined, ...args: unknown[]): unknown {
    const wrapper = isProxy(this) ? throughProxy(this as object, slot) : this?.[slot];
    return Reflect.apply(wrapper ?? original, this, args);
  }
  const undo = patch(prototype, key, () => method);
  return undo && { slot, original, users: new Set(), undo, method };
}

/** The seams that one agent, or the hook, keeps in place. Each is removed with its last user. */
export class Seams {
  readonly #used = new WeakList<Seam>();

  /** Puts a seam under the method that instances of `prototype` inherit, if that is possible. */
  open(prototype: object | null, key: PropertyKey): Seam | undefined {
    const declarer = declarerOf(prototype, key);
    const present: unknown = declarer && Reflect.getOwnPropertyDescriptor(declarer, key)?.value;
    if (!declarer || typeof present !== 'function') return undefined;
    const seams = getOrCreate(byPrototype, declarer, () => new Map<PropertyKey, Seam>());
    const known = seams.get(key);
    const seam = known && isInPlace(known, present as AnyFunction) ? known : newSeam(declarer, key);
    if (!seam) return undefined;
    seams.set(key, seam);
    if (!seam.users.has(this)) this.#used.add(seam);
    seam.users.add(this);
    return seam;
  }

  /**
   * Like `patch`, but at the seam. An instance's own method is patched where it is, unless the seam is
   * older: it may call a reference to the inherited method that it took before there was one.
   */
  intercept(
    instance: object,
    key: PropertyKey,
    wrap: (original: AnyFunction) => AnyFunction,
  ): (() => void) | undefined {
    const prototype = Object.getPrototypeOf(instance);
    const declarer = declarerOf(prototype, key);
    const isOpen = declarer && byPrototype.get(declarer)?.get(key)?.users.size;
    const seam = isOpen || !Object.hasOwn(instance, key) ? this.open(prototype, key) : undefined;
    if (!seam) return patch(instance, key, wrap);
    return patch(instance, seam.slot, wrap, Reflect.get(instance, seam.slot) ?? seam.original);
  }

  close(): void {
    for (const { users, undo } of this.#used.list()) {
      if (users.delete(this) && users.size === 0) undo();
    }
  }
}

import type { AnyFunction } from './adapter-api.js';
import { isOwnError } from './sites.js';

export interface Patcher {
  readonly closed: boolean;
  fault(error: unknown): void;
}

/** Our replacements that were closed while another wrapper lay on top, and what each replaced. */
const retired = new WeakMap<object, PropertyDescriptor | undefined>();
const BETWEEN_CALLS = Symbol('between calls');
const NOT_CALLED = Symbol('not called');
const THREW = Symbol('threw');

/** Gives `wrapper` the name, arity and other properties of `original`. */
function disguise<F extends AnyFunction>(wrapper: F, original: AnyFunction): F {
  for (const key of Reflect.ownKeys(original)) {
    if (key === 'prototype' || key === 'arguments' || key === 'caller') continue;
    Reflect.defineProperty(wrapper, key, Reflect.getOwnPropertyDescriptor(original, key) ?? {});
  }
  return wrapper;
}

/** If the wrapper fails in our own code, the application still gets the original's answer, exactly once. */
function shielded(
  original: AnyFunction,
  wrap: (original: AnyFunction) => AnyFunction,
  owner: Patcher,
): AnyFunction {
  /** What the original did in the innermost call under way. */
  let outcome: unknown = BETWEEN_CALLS;
  const wrapped = wrap(
    disguise(function (this: unknown, ...args: unknown[]): unknown {
      if (outcome === BETWEEN_CALLS) return Reflect.apply(original, this, args);
      outcome = THREW;
      outcome = Reflect.apply(original, this, args);
      return outcome;
    }, original),
  );
  return disguise(function (this: unknown, ...args: unknown[]): unknown {
    if (owner.closed) return Reflect.apply(original, this, args);
    const outer = outcome;
    outcome = NOT_CALLED;
    try {
      return Reflect.apply(wrapped, this, args);
    } catch (error) {
      if (outcome === THREW || !isOwnError(error)) throw error;
      // If the original throws too, the arguments were at fault and not we.
      const result = outcome === NOT_CALLED ? Reflect.apply(original, this, args) : outcome;
      owner.fault(error);
      return result;
    } finally {
      outcome = outer;
    }
  }, original);
}

/** Replaces a method. Returns the undo, or undefined if the property is read-only. */
export function patch(
  object: object,
  key: PropertyKey,
  wrap: (original: AnyFunction) => AnyFunction,
  owner: Patcher,
): (() => void) | undefined {
  const value = shielded(Reflect.get(object, key), wrap, owner);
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

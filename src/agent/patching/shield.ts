import type { AnyFunction } from '../../util/patch.js';
import { disguise } from '../../util/patch.js';
import { wasThrownByUs } from '../evidence/sites.js';
import { likeLibrary } from './library-promise.js';

export interface ShieldOwner {
  readonly closed: boolean;
  fault(error: unknown): void;
}

const BETWEEN_CALLS = Symbol('between calls');
const NOT_CALLED = Symbol('not called');
const THREW = Symbol('threw');

/**
 * For an error that did not come out of the library. A stack cannot always say whose code threw it, as
 * in a bundle. The errors that mistakes in code give are then ours, and any other was thrown on purpose.
 */
function isFault(error: unknown): boolean {
  return (
    wasThrownByUs(error) ??
    (error instanceof TypeError || error instanceof RangeError || error instanceof ReferenceError)
  );
}

/**
 * Applies `wrap` so that it cannot harm the application. If the wrapper has a fault, the application
 * still gets the original's answer, exactly once. A promise stays of the original's class.
 */
export function shielded(
  original: AnyFunction,
  wrap: (original: AnyFunction) => AnyFunction,
  owner: ShieldOwner,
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
  return function (this: unknown, ...args: unknown[]): unknown {
    if (owner.closed) return Reflect.apply(original, this, args);
    const outer = outcome;
    outcome = NOT_CALLED;
    try {
      const result: unknown = Reflect.apply(wrapped, this, args);
      return result === outcome ? result : likeLibrary(outcome, result);
    } catch (error) {
      if (outcome === THREW || !isFault(error)) throw error;
      // If the original throws too, the arguments were at fault and not we.
      const result = outcome === NOT_CALLED ? Reflect.apply(original, this, args) : outcome;
      owner.fault(error);
      return result;
    } finally {
      outcome = outer;
    }
  };
}

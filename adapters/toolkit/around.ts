import type { AdapterKit, AnyFunction } from '../../src/index.js';

/** `call` runs the original method on `self`, with `args` unless it is given others. */
export type Around<T, F extends AnyFunction> = (
  call: (args?: unknown[]) => ReturnType<F>,
  args: Parameters<F>,
  self: T,
) => unknown;

function wrapWith(how: 'patch' | 'intercept') {
  return <K extends string, T extends Record<K, AnyFunction>>(
    kit: AdapterKit,
    target: T,
    method: K,
    around: Around<T, T[K]>,
  ): void => {
    const wrap = (original: AnyFunction): AnyFunction =>
      function (this: T, ...args: Parameters<T[K]>): unknown {
        return around((given = args) => original.apply(this, given), args, this);
      };
    kit[how](target as Record<K, AnyFunction>, method, wrap);
  };
}

/** Short forms of `kit.patch` and `kit.intercept`, for a wrapper that passes `this` on. */
export const patch = wrapWith('patch');
export const intercept = wrapWith('intercept');

/** Tells `note` of each call that the library has accepted. */
export function onCall<K extends string>(
  kit: AdapterKit,
  target: Record<K, AnyFunction>,
  method: K,
  note: AnyFunction,
): void {
  const guarded = kit.guard(note);
  intercept(kit, target, method, (original, args) => {
    const result = original();
    guarded(...args);
    return result;
  });
}

import type { AdapterKit, AnyFunction } from '../../src/index.js';

/** Tells `note` of each call that the library has accepted. */
export function onCall<K extends string>(
  kit: AdapterKit,
  target: Record<K, AnyFunction>,
  method: K,
  note: AnyFunction,
): void {
  const guarded = kit.guard(note);
  kit.intercept(
    target,
    method,
    (original) =>
      function (this: unknown, ...args: unknown[]): unknown {
        const result = original.apply(this, args);
        guarded(...args);
        return result;
      },
  );
}

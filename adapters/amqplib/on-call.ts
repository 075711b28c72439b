import type { AdapterKit, AnyFunction } from '../../src/index.js';

/** Tells `note` of each call that the library has accepted, and `before` of each that it is about to get. */
export function onCall<K extends string>(
  kit: AdapterKit,
  target: Record<K, AnyFunction>,
  method: K,
  note: AnyFunction,
  before?: AnyFunction,
): void {
  const guarded = kit.guard(note);
  const prepare = before && kit.guard(before);
  kit.patch(
    target,
    method,
    (original) =>
      function (this: unknown, ...args: unknown[]): unknown {
        prepare?.(...args);
        const result = original.apply(this, args);
        guarded(...args);
        return result;
      },
  );
}

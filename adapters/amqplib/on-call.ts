import type { AdapterKit, AnyFunction } from '../../src/index.js';
import { intercept } from '../toolkit/around.js';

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

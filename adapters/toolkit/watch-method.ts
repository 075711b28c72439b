import { patchLive } from '../../src/util/patch.js';

/** Reports each call of a method without changing it. Returns the function that stops this. */
export function watchMethod<A, B>(
  object: object,
  name: string | symbol,
  before: ((first: A, second: B) => void) | undefined,
  after?: (result: unknown) => void,
): () => void {
  let active = true;
  const undo = patchLive(
    object,
    name,
    (original) =>
      function (...args) {
        if (active) before?.(args[0], args[1]);
        const result = Reflect.apply(original, this, args);
        if (active) after?.(result);
        return result;
      },
  );
  return () => {
    active = false;
    undo?.();
  };
}

/** The frame that a chain shows when it passes through `Promise.race`. */
export const RACE_FRAME = 'stillpointRace';

type Race = (this: unknown, values: Iterable<unknown>) => Promise<unknown>;

let users = 0;
let installed: { race: Race; original: Race } | undefined;

/** Settles in the same microtask as the native race, so that no race changes its winner. */
function framedRace(values: Iterable<unknown>): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const branch = async (value: unknown): Promise<void> => {
      try {
        resolve(await value);
      } catch (error) {
        reject(error);
      }
    };
    Object.defineProperty(branch, 'name', { value: RACE_FRAME });
    // By the time `then` calls it, `resolve` has no effect. It is there for V8 to follow.
    for (const value of values) branch(value).then(resolve);
  });
}

/**
 * V8 draws a chain through `Promise.race` like a plain `await`, though another branch may win. This
 * puts a frame in it. Returns the undo.
 */
export function markRaces(): () => void {
  if (users++ === 0 && !installed) {
    const original = Promise.race as Race;
    const { race } = {
      race(this: unknown, values: Iterable<unknown>): Promise<unknown> {
        const ours =
          users > 0 && this === Promise && typeof values?.[Symbol.iterator] === 'function';
        return ours ? framedRace(values) : original.call(this, values);
      },
    };
    if (Reflect.set(Promise, 'race', race)) installed = { race, original };
  }
  return () => {
    // If someone has wrapped ours, it stays and passes calls through.
    if (--users > 0 || installed?.race !== Promise.race) return;
    Reflect.set(Promise, 'race', installed.original);
    installed = undefined;
  };
}

/** False where the intrinsics are frozen. Then any await may be a race. */
export function racesAreMarked(): boolean {
  return installed !== undefined;
}

/** The frame that a chain shows when it passes through `Promise.race`. */
export const RACE_FRAME = 'stillpointRace';

type Race = (this: unknown, values: Iterable<unknown>) => Promise<unknown>;

let users = 0;
let installed: { race: Race; original: Race } | undefined;

/**
 * V8 draws a chain through `Promise.race` like a plain `await`, though another branch may win. This
 * puts a frame in it, at the price of one more microtask for each race. Returns the undo.
 */
export function markRaces(): () => void {
  if (users++ === 0 && !installed) {
    const original = Promise.race as Race;
    const framed = async (promise: Promise<unknown>): Promise<unknown> => await promise;
    Object.defineProperty(framed, 'name', { value: RACE_FRAME });
    const { race } = {
      race(this: unknown, values: Iterable<unknown>): Promise<unknown> {
        const promise = original.call(this, values);
        return users > 0 && this === Promise ? framed(promise) : promise;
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

import { NativePromise } from './native-promise.js';

/** The frame that a chain shows when it passes through `Promise.race`. */
export const RACE_FRAME = 'stillpointRace';

type Race = (this: unknown, values: Iterable<unknown>) => Promise<unknown>;

type Settle = (outcome: unknown) => void;

let users = 0;
let installed: { race: Race; original: Race } | undefined;

/** The name is set, since a minifier would change the one in the source. */
const raceFrame = Object.defineProperty(
  async (firstOutcome: Promise<unknown>): Promise<unknown> => await firstOutcome,
  'name',
  { value: RACE_FRAME },
);

/** Branches of earlier races. V8 follows no promise that has two reactions, so these need no way to the frame. */
const racedBefore = new WeakSet<object>();

function isNewBranch(value: unknown): boolean {
  if (Object(value) !== value || racedBefore.has(value as object)) return false;
  racedBefore.add(value as object);
  return true;
}

/** A branch keeps its reactions for as long as it is pending, so they let go of the race once it is over. */
function reactionsFor(resolve: Settle, reject: Settle): [win: Settle, lose: Settle] {
  let open: [Settle, Settle] | undefined = [resolve, reject];
  return [
    (value) => {
      open?.[0](value);
      open = undefined;
    },
    (error) => {
      open?.[1](error);
      open = undefined;
    },
  ];
}

/** Settles in the same microtask as the native race, so that no race changes its winner. */
function framedRace(values: Iterable<unknown>): Promise<unknown> {
  return new NativePromise((resolve, reject) => {
    const [win, lose] = reactionsFor(resolve, reject);
    let announce!: Settle;
    const firstOutcome = new NativePromise((resolveFirst) => {
      announce = resolveFirst;
    });
    // By the time `then` calls it, `resolve` has no effect. It is there for V8 to follow.
    raceFrame(firstOutcome).then(resolve);
    for (const value of values) {
      const outcome = NativePromise.resolve(value).then(win, lose);
      if (isNewBranch(value)) outcome.then(announce);
    }
  });
}

/**
 * V8 draws a chain through `Promise.race` like a plain `await`, though another branch may win. This
 * puts a frame in it. Returns the undo.
 */
export function markRaces(): () => void {
  if (users++ === 0 && !installed) {
    const original = NativePromise.race as Race;
    const { race } = {
      race(this: unknown, values: Iterable<unknown>): Promise<unknown> {
        const ours =
          users > 0 && this === NativePromise && typeof values?.[Symbol.iterator] === 'function';
        return ours ? framedRace(values) : original.call(this, values);
      },
    };
    if (Reflect.set(NativePromise, 'race', race)) installed = { race, original };
  }
  return () => {
    // If someone has wrapped ours, it stays and passes calls through.
    if (--users > 0 || installed?.race !== NativePromise.race) return;
    Reflect.set(NativePromise, 'race', installed.original);
    installed = undefined;
  };
}

/** False where the intrinsics are frozen. Then any await may be a race. */
export function racesAreMarked(): boolean {
  return installed !== undefined;
}

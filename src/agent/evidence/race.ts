import { AsyncResource } from 'node:async_hooks';
import { leadTo } from './awaiters.js';
import { NativePromise } from './native-promise.js';

/** The frame that a chain shows when it passes through `Promise.race`. */
export const RACE_FRAME = 'stillpointRace';

type Race = (this: unknown, values: Iterable<unknown>) => Promise<unknown>;

type Settle = (outcome: unknown) => void;

let users = 0;
let installed: { race: Race; original: Race } | undefined;

/** The name is set, since a minifier would change the one in the source. */
const raceFrame = Object.defineProperty(
  async (over: Promise<unknown>): Promise<unknown> => await over,
  'name',
  { value: RACE_FRAME },
);

/** A reaction keeps the context in which it was added, and with that a whole task. */
const noContext = new AsyncResource('stillpoint');
const nativeThen = NativePromise.prototype.then;

/** Branches of earlier races. V8 follows no promise that has two reactions, so these need no way to the frame. */
const racedBefore = new WeakSet<object>();

function isNewBranch(value: unknown): boolean {
  if (Object(value) !== value || racedBefore.has(value as object)) return false;
  racedBefore.add(value as object);
  return true;
}

/** A branch keeps its reactions for as long as it is pending, so they let go of the race once it is over. */
function reactionsFor(
  race: { resolve: Settle; reject: Settle; end: Settle } | undefined,
): Settle[] {
  return [
    (value) => {
      race?.resolve(value);
      race?.end(undefined);
      race = undefined;
    },
    (error) => {
      race?.reject(error);
      race?.end(undefined);
      race = undefined;
    },
  ];
}

/** Settles in the same microtask as the native race, so that no race changes its winner. */
function framedRace(values: Iterable<unknown>): Promise<unknown> {
  return new NativePromise((resolve, reject) => {
    let end!: Settle;
    const over = new NativePromise((resolveOver) => {
      end = resolveOver;
    });
    const [win, lose] = reactionsFor({ resolve, reject, end });
    // By the time `then` calls it, `resolve` has no effect. It is there for V8 to follow.
    raceFrame(over).then(resolve);
    for (const value of values) {
      const branch = NativePromise.resolve(value);
      // A `then` of the application's own runs in the caller's context, as in the native race.
      const outcome =
        branch.then === nativeThen
          ? noContext.runInAsyncScope(nativeThen, branch, win, lose)
          : branch.then(win, lose);
      if (branch.then === nativeThen && isNewBranch(value))
        noContext.runInAsyncScope(leadTo, undefined, outcome, over);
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

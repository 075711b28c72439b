import { types } from 'node:util';
import { promiseHooks } from 'node:v8';
import type { AnyFunction, Task } from '../../src/index.js';
import { ignore } from '../../src/util/errors.js';

/** A promise that was made while a handler was on the stack. */
interface Fresh {
  parent: Fresh | undefined;
  /** Every `then` and `await` on a promise makes a child of it. */
  children: Fresh[];
  settled: boolean;
  /**
   * Whether it handles its parent. Awaiting a plain value also makes a child, of the async function's
   * own promise, but that child runs within a microtask while its parent is pending. A reaction cannot.
   */
  reaction: boolean;
}

// V8's hooks slow down every promise, so they are on for a handler's call and at most a microtask more.
const fresh = new Map<unknown, Fresh>();
let calls = 0;
let watchers = 0;
let stopHooks: AnyFunction | undefined;

function moved(promise: unknown): Fresh | undefined {
  const entry = fresh.get(promise);
  if (entry?.parent?.settled === false) entry.reaction = false;
  return entry;
}

const hooks = {
  init(promise: unknown, parentPromise: unknown): void {
    if (calls === 0) return;
    const parent = fresh.get(parentPromise);
    const entry: Fresh = { parent, children: [], settled: false, reaction: true };
    parent?.children.push(entry);
    fresh.set(promise, entry);
  },
  before: moved,
  settled(promise: unknown): void {
    const entry = moved(promise);
    if (entry) entry.settled = true;
  },
};

function watch(): void {
  if (watchers++ === 0) stopHooks = promiseHooks.createHook(hooks) as AnyFunction;
}

function unwatch(): void {
  if (--watchers > 0) return;
  stopHooks?.();
  fresh.clear();
}

/** Marks `replacement` as handled if one of the original's `children` turns out to be a reaction. */
function mirrorHandling(replacement: Promise<unknown>, children: Fresh[]): void {
  watch();
  Promise.resolve().then(() => {
    unwatch();
    if (children.some((child) => child.reaction)) replacement.catch(ignore);
  });
}

/**
 * Runs a handler under `task.run` for a caller that may drop its promise, as Express 4 and
 * EventEmitter do. `task.run` handles that promise and returns another, so the other must be left
 * unhandled exactly when the first would have been.
 */
export function runHandler(task: Task, fn: AnyFunction, self: unknown, args: unknown[]): unknown {
  if (types.isAsyncFunction(fn)) return task.run(fn, self, args);
  let result: unknown;
  let children: Fresh[] | undefined;
  watch();
  calls++;
  try {
    const replacement = task.run((): unknown => {
      result = Reflect.apply(fn, self, args);
      children = fresh.get(result)?.children.slice();
      // Whether an older promise is handled cannot be known, so it is not touched.
      return children && result;
    });
    if (!children || replacement === result) return result;
    if (children.length > 0) mirrorHandling(replacement as Promise<unknown>, children);
    return replacement;
  } finally {
    calls--;
    unwatch();
  }
}

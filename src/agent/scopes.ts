import type { AnyFunction } from './adapter-api.js';
import type { Ledger } from './ledger/ledger.js';
import type { TrackedHold } from './tracked-hold.js';
import type { TrackedTask } from './tracked-task.js';
import { TrackedWait } from './tracked-wait.js';

/** Calls into a library on behalf of `wait`, which ends if the library throws. */
export function started<T>(wait: TrackedWait, start: () => T): T {
  try {
    return start();
  } catch (error) {
    wait.end();
    throw error;
  }
}

/** Runs a scope's callback as the child that `wait` now waits for. */
export function runScope(
  wait: TrackedWait,
  child: TrackedTask,
  body: () => unknown,
  letGo: () => void,
): unknown {
  wait.forTasks([child], 1);
  return child.runToEnd(body, () => {
    letGo();
    // What the library does between the callback and its own promise is out of sight.
    wait.link(undefined);
  });
}

/** A scope whose slots the library takes by itself, through some other adapter. */
export function adoptingScope<F extends AnyFunction, T>(
  ledger: Ledger,
  label: string,
  fn: F,
  start: (body: F) => PromiseLike<T>,
): Promise<T> {
  const wait = new TrackedWait(ledger, label, 'needed');
  let holds: TrackedHold[] = [];
  wait.adopted = [];
  // The library still has them, for its commit. If it ends first, it has given up on the callback.
  const letGo = (): void => {
    for (const hold of holds.splice(0)) hold.moveTo(wait.task, true);
  };
  wait.onEnd = letGo;

  function body(this: unknown, ...args: unknown[]): unknown {
    const child = wait.openScope();
    holds = wait.ended ? [] : (wait.adopted ?? []);
    wait.adopted = undefined;
    for (const hold of holds) {
      hold.moveTo(child, false);
      hold.takenBy = wait;
    }
    return runScope(wait, child, () => fn.apply(this, args), letGo);
  }
  Object.defineProperty(body, 'length', { value: fn.length });
  return wait.track(started(wait, () => wait.enter(() => start(body as F))));
}

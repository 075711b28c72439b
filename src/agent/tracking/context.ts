import { AsyncLocalStorage } from 'node:async_hooks';
import { untraced } from '../../telemetry/sdk.js';
import type { AnyFunction } from '../../util/patch.js';
import type { TaskRecord } from '../ledger/records.js';

/** The task or wait in which code runs. */
export interface Context {
  readonly ledger: object;
  readonly task: TaskRecord | undefined;
}

/** One for the whole process, however many agents it has: each store costs every promise. */
export const storage = new AsyncLocalStorage<Context | undefined>();

export const NO_ARGUMENTS: readonly unknown[] = [];

/** Runs our own traffic, which belongs to no task and to no captured. */
export function asControl<R>(fn: () => R): R {
  return outsideTasks(() => untraced(fn));
}

/** Runs our own work, so that its timers and sockets neither keep a task alive nor count as its. */
export function outsideTasks<R>(fn: () => R): R {
  return storage.getStore() === undefined ? fn() : storage.run(undefined, fn);
}

/** Binds `fn` to the present context, and leaves every other AsyncLocalStorage as it would have been. */
export function bindToContext<F extends AnyFunction>(fn: F): F {
  const context = storage.getStore();
  const bound = function (this: unknown, ...args: unknown[]): unknown {
    return storage.run(context, () => fn.apply(this, args));
  };
  return Object.defineProperty(bound, 'length', { value: fn.length }) as F;
}

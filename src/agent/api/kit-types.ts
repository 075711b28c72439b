import type { AnyFunction } from '../../util/patch.js';
import type { Wait } from './handle-types.js';
import type { WaitOptions } from './option-types.js';

/** An adapter's tools for changing its target in a way that `agent.close()` undoes. */
export interface AdapterKit {
  /**
   * Replaces a method on `object` itself, keeping its name and arity. If someone else has wrapped it by the time the
   * agent closes, the replacement stays in place and passes calls straight through.
   */
  patch<T extends object, K extends keyof T>(
    object: T,
    key: K,
    wrap: (original: NonNullable<T[K]>) => NonNullable<T[K]>,
  ): void;
  /**
   * Like `patch`, for one instance of a library's class. It wraps the method where that class declares
   * it, so subclass overrides and test stubs keep their own arguments and results.
   */
  intercept<T extends object, K extends keyof T>(
    instance: T,
    key: K,
    wrap: (original: NonNullable<T[K]>) => NonNullable<T[K]>,
  ): void;
  /**
   * Gives `promise` as one of the class of `model`, such as Bluebird. `patch` and `intercept` do this
   * to their wrapper's result by themselves.
   */
  likeLibrary<P extends PromiseLike<unknown>>(model: P, promise: Promise<unknown>): P;
  /**
   * Keeps `drained()` waiting until the result is called. It is for work that no task or wait stands
   * for, such as "an open transaction".
   */
  busy(label: string): () => void;
  onClose(undo: () => void): void;
  /** Wraps bookkeeping that a library calls, such as a listener, so that a throw disables the agent instead. */
  guard<A extends unknown[]>(fn: (...args: A) => void): (...args: A) => void;
  /** Prints a warning, once for each text. */
  warn(message: string): void;
  /** Binds `fn` to the present task, and leaves every other AsyncLocalStorage as it would have been. */
  bind<F extends AnyFunction>(fn: F): F;
  /** Begins a wait of the current task that is not a call. */
  wait(options: WaitOptions): Wait;
  /**
   * Tracks a callback for which a library takes slots by itself, such as a transaction's. Manual holds
   * that are granted in the context of `start` belong to the callback's scope while it runs.
   *
   * @example
   * kit.patch(db, 'transaction', (run) => (fn) => kit.scope('transaction', fn, (body) => run.call(db, body)));
   */
  scope<F extends AnyFunction, T>(
    label: string,
    fn: F,
    start: (body: F) => PromiseLike<T>,
  ): Promise<T>;
  /** The pending wait whose `enter` led here, so that two adapters can record one operation once. */
  currentWait(): Wait | undefined;
  /** Runs work so that it belongs to no task. */
  outside<R>(fn: () => R): R;
  /** Like `outside`, for the adapter's own traffic, such as a probe: OpenTelemetry does not trace it. */
  control<R>(fn: () => R): R;
  /** Whether the agent may break waits. If not, `onBreak` need not be prepared for. */
  readonly breaks: boolean;
  /** True once the agent has closed. Wrappers that outlive it must then pass calls through. */
  readonly closed: boolean;
}

/**
 * Passes a value from one wrapper to another, across a call that a library makes to its own public
 * method before it returns. That is how a wrapper tells the library's call from the application's.
 */
export class Handoff<T> {
  private value: T | undefined = undefined;

  /** Calls `fn` with `value` on offer. */
  offer<R>(
    value: T,
    fn: (...args: never[]) => R,
    self?: unknown,
    args: readonly unknown[] = [],
  ): R {
    const outer = this.value;
    this.value = value;
    try {
      return Reflect.apply(fn, self, args);
    } finally {
      this.value = outer;
    }
  }

  /** Gives the value on offer, and leaves it there. */
  peek(): T | undefined {
    return this.value;
  }

  /** Gives the value on offer, once. A later call may be the application's, made from a listener. */
  take(): T | undefined {
    const { value } = this;
    this.value = undefined;
    return value;
  }
}

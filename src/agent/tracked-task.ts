import { isPromise } from 'node:util/types';
import { Arguments } from '../util/arguments.js';
import { storage } from './context.js';
import { TaskRecord } from './ledger/task.js';
import type { Trace } from './sites.js';

const enterArguments = new Arguments('task.enter');
const runArguments = new Arguments('task.run');

/** A task whose code really runs: in its own context, and under a marker that stacks can show. */
export class TrackedTask extends TaskRecord {
  /** The closure that awaits its latest body. A chain that reaches it is awaited by this task. */
  marker: object | undefined = undefined;
  /** Where a scope was opened: the nearest line for a wait that has none of its own. */
  openedAt: Trace | undefined = undefined;
  #bodies = 0;
  #running = 0;
  #ending = false;

  /** Lets a context be a task or a wait alike. */
  get task(): TrackedTask {
    return this;
  }

  enter<R>(fn: () => R): R {
    enterArguments.callback('fn', fn);
    let task: TaskRecord | undefined = storage.getStore()?.task;
    while (task && task !== this) task = task.parent;
    return task ? fn() : storage.run(this, fn);
  }

  run<R>(fn: () => R): R {
    runArguments.callback('fn', fn);
    return this.enter(() => {
      const body = ++this.#bodies;
      // From here on the answer is this body's business, whatever an earlier one awaits.
      this.marker = undefined;
      if (body > 1) this.changed();
      this.#running += 1;
      let promise: Promise<unknown> | undefined;
      try {
        const result = fn();
        if (!isPromise(result)) return result;
        promise = result;
        return this.#mark(promise, body, () => this.#settled()) as R;
      } finally {
        if (!promise) this.#settled();
      }
    });
  }

  /**
   * Runs the task's only body, and ends the task with it. Unlike `run` it awaits any thenable, here,
   * because a lazy one (a query builder) starts its work in the context that awaits it.
   */
  runToEnd<R>(fn: () => R, beforeEnd: () => void): R {
    const finish = (): void => {
      beforeEnd();
      this.finish();
    };
    return storage.run(this, () => {
      let thenable: PromiseLike<unknown> | undefined;
      try {
        const result = fn();
        if (!isThenable(result)) return result;
        thenable = result;
        return this.#mark(thenable, 0, finish) as R;
      } finally {
        if (!thenable) finish();
      }
    });
  }

  end(): void {
    this.#ending = true;
    if (this.#running === 0) this.finish();
  }

  override finish(): void {
    // The marker's closure leads to the parent's, and so to every ancestor's.
    this.marker = undefined;
    if (this.waits) for (const wait of this.waits) if (wait.endsWithTask) wait.end();
    super.finish();
    this.openedAt = undefined;
  }

  #mark(promise: PromiseLike<unknown>, body: number, settled: () => void): Promise<unknown> {
    const stillpointTask = async (): Promise<unknown> => {
      try {
        return await promise;
      } finally {
        settled();
      }
    };
    if (body === this.#bodies) this.marker = stillpointTask;
    return stillpointTask();
  }

  #settled(): void {
    if (--this.#running === 0 && this.#ending) this.finish();
  }
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

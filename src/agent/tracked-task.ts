import { isPromise } from 'node:util/types';
import { Arguments } from '../util/arguments.js';
import { storage } from './context.js';
import { TaskRecord, type WaitRecord } from './ledger/task.js';
import type { Trace } from './sites.js';

const enterArguments = new Arguments('task.enter');
const runArguments = new Arguments('task.run');
/** The number of `runToEnd`'s body. Those of `run` count from 1. */
const ONLY_BODY = 0;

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
    return this.#entered ? fn() : storage.run(this, fn);
  }

  run<R>(fn: () => R): R {
    runArguments.callback('fn', fn);
    return this.#entered ? this.#runBody(fn) : storage.run(this, () => this.#runBody(fn));
  }

  /**
   * Runs the task's only body, and ends the task with it. Unlike `run` it awaits any thenable, here,
   * because a lazy one (a query builder) starts its work in the context that awaits it.
   */
  runToEnd<R>(fn: () => R, beforeEnd?: () => void): R {
    return storage.run(this, () => {
      let thenable: PromiseLike<unknown> | undefined;
      try {
        const result = fn();
        if (!isThenable(result)) return result;
        thenable = result;
        return this.#mark(thenable, ONLY_BODY, beforeEnd) as R;
      } finally {
        if (!thenable) this.#settled(ONLY_BODY, beforeEnd);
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
    this.waits?.each(endWithTask);
    super.finish();
    this.openedAt = undefined;
  }

  get #entered(): boolean {
    let task: TaskRecord | undefined = storage.getStore()?.task;
    while (task && task !== this) task = task.parent;
    return task !== undefined;
  }

  #runBody<R>(fn: () => R): R {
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
      return this.#mark(promise, body) as R;
    } finally {
      if (!promise) this.#settled(body);
    }
  }

  #mark(promise: PromiseLike<unknown>, body: number, beforeEnd?: () => void): Promise<unknown> {
    const stillpointTask = async (): Promise<unknown> => {
      try {
        return await promise;
      } finally {
        this.#settled(body, beforeEnd);
      }
    };
    if (body === this.#bodies) this.marker = stillpointTask;
    return stillpointTask();
  }

  #settled(body: number, beforeEnd?: () => void): void {
    beforeEnd?.();
    if (body === ONLY_BODY || (--this.#running === 0 && this.#ending)) this.finish();
  }
}

function endWithTask(wait: WaitRecord): void {
  if (wait.endsWithTask) wait.end();
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

import type { CapturedStack } from '../evidence/sites.js';
import { anyOf } from '../ledger/few.js';
import type { Ledger } from '../ledger/ledger.js';
import { TaskRecord, type WaitRecord } from '../ledger/records.js';
import { NO_ARGUMENTS, storage } from './context.js';

/** Hears that a body of a task has returned, thrown or settled, before the task ends of it. */
export interface BodyOwner {
  bodyEnded(): void;
}

type Marker = (
  task: TrackedTask,
  promise: PromiseLike<unknown>,
  owner: BodyOwner | undefined,
) => Promise<unknown>;

/** A new function each time, so that a wave can name it. It captures nothing, which keeps it small. */
function newMarker(): Marker {
  return async function stillpointTask(task, promise, owner) {
    try {
      return await promise;
    } finally {
      task.bodySettled(owner);
    }
  };
}

function runOnlyBody(
  task: TrackedTask,
  fn: (...args: never[]) => unknown,
  owner: BodyOwner | undefined,
  self: unknown,
  args: readonly unknown[],
): unknown {
  let marked = false;
  try {
    const result: unknown = Reflect.apply(fn, self, args);
    marked = isThenable(result);
    return marked ? task.mark(result as PromiseLike<unknown>, owner, true) : result;
  } finally {
    if (!marked) task.bodySettled(owner);
  }
}

/** A task whose code really runs: in its own context, and under a marker that stacks can show. */
export class TrackedTask extends TaskRecord {
  declare readonly ledger: Ledger;
  /** The function that awaits its latest body. A chain that reaches it is awaited by this task. */
  marker: Marker | undefined = undefined;
  /** Where a scope was opened. A wait inside it that has no line of its own is shown there. */
  openedAt: CapturedStack | undefined = undefined;

  /** Lets a context be a task or a wait alike. */
  get task(): TrackedTask {
    return this;
  }

  /**
   * Runs the task's only body, and ends the task with it. It awaits any thenable, here, because a
   * lazy one (a query builder) starts its work in the context that awaits it.
   */
  runToEnd<R>(
    fn: (...args: never[]) => R,
    owner?: BodyOwner,
    self?: unknown,
    args: readonly unknown[] = NO_ARGUMENTS,
  ): R {
    return storage.run(this, runOnlyBody, this, fn, owner, self, args) as R;
  }

  /** Awaits a body's promise, and gives the one to use in its place. */
  mark(
    promise: PromiseLike<unknown>,
    owner: BodyOwner | undefined,
    isLatest: boolean,
  ): Promise<unknown> {
    const marker = newMarker();
    if (isLatest) this.marker = marker;
    return marker(this, promise, owner);
  }

  bodySettled(owner: BodyOwner | undefined): void {
    owner?.bodyEnded();
    this.finish();
  }

  override finish(): void {
    this.marker = undefined;
    if (this.waits) anyOf(this.waits, endWithTask);
    super.finish();
    this.openedAt = undefined;
  }
}

function endWithTask(wait: WaitRecord): void {
  if (wait.endsWithTask) wait.end();
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return (
    value instanceof Promise ||
    typeof (value as PromiseLike<unknown> | undefined)?.then === 'function'
  );
}

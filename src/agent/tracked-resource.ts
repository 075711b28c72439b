import { Arguments } from '../util/arguments.js';
import type { AcquireOptions, AnyFunction, Resource, SlotOptions } from './adapter-api.js';
import { contextIn } from './context.js';
import { ResourceRecord } from './ledger/resource.js';
import { TrackedTask } from './tracked-task.js';
import { type TrackedHold, TrackedWait } from './tracked-wait.js';

const scopeArguments = new Arguments('resource.scope');
const acquireArguments = new Arguments('resource.acquire');

/** A scope that is opened outside any task has no name to inherit. */
const NO_TASK = '(no task)';

export class TrackedResource extends ResourceRecord implements Resource {
  readonly #label = `${this.kind} "${this.name}"`;

  scope<F extends AnyFunction, T>(
    fn: F,
    start: (body: F) => PromiseLike<T>,
    options?: SlotOptions,
  ): Promise<T> {
    scopeArguments.callback('fn', fn);
    scopeArguments.callback('start', start);
    const wait = this.#request(options);
    let hold: TrackedHold | undefined;
    const release = (): void => hold?.release();
    const { ledger } = this;

    function body(this: unknown, ...args: unknown[]): unknown {
      const parent = wait.task;
      const child = new TrackedTask(ledger, 'scope', parent?.name ?? NO_TASK, parent);
      child.filter = parent?.filter;
      hold = wait.grantTo(child, false);
      wait.forTasks([child], 1);
      return child.runToEnd(
        () => fn.apply(this, args),
        () => {
          release();
          // What the library does between the callback and its own promise is out of sight.
          wait.link(undefined);
        },
      );
    }
    // A library that settles early (a timeout) has taken the slot back, though the callback runs on.
    wait.onEnd = release;
    return wait.track(started(wait, () => start(body as F)));
  }

  acquire<T, R>(start: () => PromiseLike<T>, options: AcquireOptions<T, R>): Promise<R> {
    acquireArguments.callback('start', start);
    acquireArguments.callback('options.granted', options?.granted);
    const wait = this.#request(options);
    return wait.trackAs(started(wait, start), (value) => options.granted(value, wait.grant()));
  }

  #request(options: SlotOptions | undefined): TrackedWait {
    const context = contextIn(this.ledger);
    // A holder that must queue may be closing a cycle, so its line is worth noting.
    const nested = this.held >= this.capacity && Boolean(context?.task?.holds?.size);
    const wait = new TrackedWait(this.ledger, this.#label, nested, context);
    wait.request(this, options);
    return wait;
  }
}

function started<T>(wait: TrackedWait, start: () => T): T {
  try {
    return start();
  } catch (error) {
    wait.end();
    throw error;
  }
}

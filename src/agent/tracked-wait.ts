import { Arguments } from '../util/arguments.js';
import type { Channel, Hold, Resource, SlotOptions, Wait } from './adapter-api.js';
import { type Context, contextIn, storage } from './context.js';
import type { Label, Ledger } from './ledger/ledger.js';
import { HoldRecord, ResourceRecord } from './ledger/resource.js';
import { WaitRecord } from './ledger/task.js';
import { noteOrigin, type Trace } from './sites.js';
import type { TrackedTask } from './tracked-task.js';

const requestArguments = new Arguments('wait.request');
const enterArguments = new Arguments('wait.enter');

export class TrackedHold extends HoldRecord implements Hold {
  /** The wait that took it, which knows the line. */
  takenBy: TrackedWait | undefined = undefined;
}

export class TrackedWait extends WaitRecord implements Wait {
  declare readonly task: TrackedTask | undefined;
  channel: Channel | undefined = undefined;
  readonly origin: Trace | undefined;
  /** Resolves the promise that the application was given. V8 can follow it to whoever awaits that. */
  resolve: ((value: unknown) => void) | undefined = undefined;
  onEnd: (() => void) | undefined = undefined;

  constructor(
    ledger: Ledger,
    label: Label,
    originNeeded = false,
    context: Context | undefined = contextIn(ledger),
  ) {
    super(ledger, context?.task, label, pendingWait(context));
    this.origin = noteOrigin(ledger.clock.now(), originNeeded);
  }

  enter<R>(fn: () => R): R {
    enterArguments.callback('fn', fn);
    // A process-wide adapter also sees other agents' tasks, and must leave them their context.
    const context = storage.getStore();
    return context?.task && context.ledger !== this.ledger ? fn() : storage.run(this, fn);
  }

  track<T>(promise: PromiseLike<T>): Promise<T> {
    return this.trackAs(promise, (value) => value);
  }

  /** `settle` runs first, while the wait is still pending, and gives the application's value. */
  trackAs<T, R>(promise: PromiseLike<T>, settle: (value: T) => R): Promise<R> {
    return new Promise<R>((resolve, reject) => {
      this.resolve = resolve as (value: unknown) => void;
      const fail = (error: unknown): void => {
        this.end();
        reject(error);
      };
      const succeed = (value: T): void => {
        try {
          resolve(settle(value));
          this.end();
        } catch (error) {
          fail(error);
        }
      };
      // The last `then` settles nothing. It lets V8 follow an inner chain on through this wait,
      // for our captures and for the application's own error stacks.
      Promise.resolve(promise)
        .then(succeed, fail)
        .then(resolve as () => void);
    });
  }

  request(resource: Resource, { weight = 1, priority = 0 }: SlotOptions = {}): void {
    if (!(resource instanceof ResourceRecord) || resource.ledger !== this.ledger) {
      requestArguments.expect(false, "a resource from this agent's resource()", resource);
      return;
    }
    // A weight that the library will refuse is the library's to complain about.
    if (weight > 0 && weight < Infinity) this.forSlots(resource, weight, Number(priority) || 0);
  }

  grant(): Hold {
    return this.grantTo(this.task, true) ?? { weight: 0, release: (): void => undefined };
  }

  /** Undefined if no request stands, because the wait has ended or its line was cleared. */
  grantTo(task: TrackedTask | undefined, manual: boolean): TrackedHold | undefined {
    const { resource, weight } = this;
    if (!resource) return undefined;
    this.link(undefined);
    const hold = new TrackedHold(resource, task, weight, manual);
    hold.takenBy = this;
    return hold;
  }

  override end(): void {
    if (this.ended) return;
    super.end();
    this.onEnd?.();
    this.resolve = this.onEnd = undefined;
  }
}

export function pendingWait(context: Context | undefined): TrackedWait | undefined {
  return context instanceof TrackedWait && !context.ended ? context : undefined;
}

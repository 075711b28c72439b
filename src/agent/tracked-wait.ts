import { NO_TASK } from '../protocol/entries.js';
import { activeContext } from '../report/otel/sdk.js';
import { Arguments } from '../util/arguments.js';
import type { Hold, Link, Resource, SharedLock, Wait, WaitOptions } from './adapter-api.js';
import type { Channel } from './channel-api.js';
import { type Context, contextIn, storage } from './context.js';
import { attempt, type Label, type Ledger } from './ledger/ledger.js';
import { ResourceRecord } from './ledger/resource.js';
import { sharedLockIn } from './ledger/shared-lock.js';
import { WaitRecord } from './ledger/task.js';
import { captureOrigin, noteOrigin, type Trace, type Urgency } from './sites.js';
import { NO_HOLD, TrackedHold } from './tracked-hold.js';
import { TrackedTask } from './tracked-task.js';

const requestArguments = new Arguments('wait.request');
const enterArguments = new Arguments('wait.enter');
const blockArguments = new Arguments('wait.blockOn');
const breakArguments = new Arguments('wait.onBreak');

const unchanged = <T>(value: T): T => value;

/** A wait whose promise, slots and breaking are real. */
export class TrackedWait extends WaitRecord implements Wait {
  declare readonly task: TrackedTask | undefined;
  declare readonly within: TrackedWait | undefined;
  readonly channel: Channel | undefined = undefined;
  origin: Trace | undefined;
  /** OpenTelemetry's. It is turned into ids only when a wave explains. */
  readonly context = activeContext();
  /** Resolves the promise that the application was given. V8 can follow it to whoever awaits that. */
  resolve: ((value: unknown) => void) | undefined = undefined;
  onEnd: (() => void) | undefined = undefined;
  brokenBy: Error | undefined = undefined;
  awaitsNested = false;
  /** Set until an adopting scope's callback starts: the holds granted on the way there. */
  adopted: TrackedHold[] | undefined = undefined;
  /** Set on the wait of the implicit scope that `occupy` opens: the wait that it stands for. */
  operation: TrackedWait | undefined = undefined;
  #occupancy: { wait: TrackedWait; hold: TrackedHold } | undefined = undefined;
  /** It outlasts a `blockOn`, which says who is in the way of the same request. */
  #requested: ResourceRecord | undefined = undefined;
  #reject: ((error: unknown) => void) | undefined = undefined;
  #abort: ((error: Error) => void) | undefined = undefined;
  #patient = false;

  constructor(
    ledger: Ledger,
    label: Label,
    urgency: Urgency = 'ordinary',
    context: Context | undefined = contextIn(ledger),
  ) {
    super(ledger, context?.task, label, pendingWait(context));
    const holdsUp = urgency === 'ordinary' && this.task?.holdsAFullResource;
    this.origin = noteOrigin(ledger.clock.now(), holdsUp ? 'contended' : urgency);
  }

  get breakable(): boolean {
    return this.operation?.breakable ?? (this.#abort !== undefined && !this.brokenBy);
  }

  configure({ awaitsNested, endsWithTask }: WaitOptions): this {
    this.awaitsNested = awaitsNested === true;
    this.endsWithTask = endsWithTask === true;
    if (this.endsWithTask && this.task?.ended !== false) this.end();
    return this;
  }

  enter<R>(fn: () => R): R {
    enterArguments.callback('fn', fn);
    // A process-wide adapter also sees other agents' tasks, and must leave them their context.
    const context = storage.getStore();
    return context?.task && context.ledger !== this.ledger ? fn() : storage.run(this, fn);
  }

  track<T>(promise: PromiseLike<T>): Promise<T> {
    return this.trackAs(promise, unchanged);
  }

  /** `settle` runs first, while the wait is still pending, and gives the application's value. */
  trackAs<T, R>(promise: PromiseLike<T>, settle: (value: T) => R): Promise<R> {
    // Declared out here, so that the handlers keep one closure context alive and not two.
    let resolve!: (value: R) => void;
    let reject!: (error: unknown) => void;
    const tracked = new Promise<R>((onValue, onError) => {
      resolve = onValue;
      reject = onError;
    });
    if (!this.ended) {
      this.resolve = resolve as (value: unknown) => void;
      this.#reject = reject;
    }
    const fail = (error: unknown): void => {
      this.settled(false, error);
      this.end();
      reject(this.brokenBy ?? error);
    };
    const succeed = (value: T): void => {
      try {
        resolve(settle(value));
        this.settled(true, value);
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
    return tracked;
  }

  /** Hears the tracked promise's outcome, just before the wait ends. */
  protected settled(_fulfilled: boolean, _outcome: unknown): void {}

  request(
    resource: Resource,
    { weight = 1, priority = 0, occupies }: Parameters<Wait['request']>[1] = {},
  ): void {
    if (!(resource instanceof ResourceRecord) || resource.ledger !== this.ledger) {
      requestArguments.expect(false, "a resource from this agent's resource()", resource);
      return;
    }
    // A weight that the library will refuse is the library's to complain about.
    if (!(weight > 0 && weight < Infinity)) return;
    this.#vacate();
    this.#requested = resource;
    this.filter ??= resource.options.relevant;
    if (resource.options.keepSites) {
      const mustQueue = resource.held + resource.waiters.size >= resource.capacity;
      if (!occupies || mustQueue) this.origin ??= captureOrigin();
    }
    this.forSlots(resource, weight, Number(priority) || 0);
  }

  override link(call: Link | undefined): void {
    if (this.#occupancy) this.#occupancy.wait.link(call);
    else super.link(call);
  }

  blockOn(lock: SharedLock): void {
    blockArguments.options(lock);
    blockArguments.text('name', lock.name);
    blockArguments.text('kind', lock.kind);
    blockArguments.callback('verify', lock.verify);
    blockArguments.expect(Array.isArray(lock.heldBy), 'heldBy to be an array', lock.heldBy);
    if (this.ended || this.brokenBy) return;
    const wait = this.#occupancy?.wait ?? this;
    if (lock.heldBy.length === 0 && !lock.servedBy) wait.link(undefined);
    else wait.forSlots(sharedLockIn(this.ledger, lock, this.filter), 1, 0);
  }

  grant(): Hold {
    const hold = this.grantTo(this.task, true);
    let outer = this.within;
    while (outer && !outer.adopted) outer = outer.within;
    if (hold) outer?.adopted?.push(hold);
    return hold ?? NO_HOLD;
  }

  occupy(also?: Resource): Hold {
    if (!this.#requested || this.ended) return NO_HOLD;
    const child = this.openScope();
    const hold = this.grantTo(child, false) as TrackedHold;
    if (also) {
      this.request(also, { weight: hold.weight });
      hold.twin = this.grantTo(child, false);
    }
    const wait = new TrackedWait(this.ledger, this.label, 'ordinary', child);
    wait.operation = this;
    wait.filter = this.filter;
    this.forTasks([child], 1);
    this.#occupancy = { wait, hold };
    hold.onRelease = () => {
      if (this.#occupancy?.hold === hold) this.#vacate();
    };
    return hold;
  }

  openScope(): TrackedTask {
    const child = new TrackedTask(this.ledger, 'scope', this.task?.name ?? NO_TASK, this.task);
    child.filter = this.task?.filter;
    child.openedAt = this.origin;
    return child;
  }

  grantTo(task: TrackedTask | undefined, manual: boolean): TrackedHold | undefined {
    const resource = this.#requested;
    if (!resource || this.ended) return undefined;
    this.#requested = undefined;
    this.link(undefined);
    const hold = new TrackedHold(resource, task, this.weight, manual);
    hold.takenBy = this;
    return hold;
  }

  onBreak(abort: (error: Error) => void, options?: { patient?: boolean }): void {
    breakArguments.callback('abort', abort);
    this.#abort = abort;
    this.#patient = options?.patient === true;
  }

  break(error: Error): void {
    if (this.operation) {
      this.operation.break(error);
      return;
    }
    const abort = this.#abort;
    if (!abort || this.ended || this.brokenBy) return;
    this.brokenBy = error;
    if (this.#patient) this.link(undefined);
    else {
      this.#reject?.(error);
      this.end();
    }
    attempt(() => storage.run(this.task, () => abort(error)));
  }

  override end(): void {
    if (this.ended) return;
    this.#vacate();
    super.end();
    this.onEnd?.();
    this.resolve = this.onEnd = this.#reject = this.#abort = undefined;
  }

  #vacate(): void {
    if (!this.#occupancy) return;
    const { wait, hold } = this.#occupancy;
    this.#occupancy = undefined;
    hold.moveTo(this.task, true);
    wait.end();
    wait.task?.finish();
    super.link(undefined);
  }
}

export function pendingWait(context: Context | undefined): TrackedWait | undefined {
  return context instanceof TrackedWait && !context.ended ? context : undefined;
}

import { NO_TASK } from '../../protocol/entries.js';
import { activeContext } from '../../telemetry/sdk.js';
import { Arguments } from '../../util/arguments.js';
import { attempt } from '../../util/errors.js';
import type { AnyFunction } from '../../util/patch.js';
import { recordOf } from '../api/handle.js';
import type { Channel, Hold, Resource, Wait } from '../api/handle-types.js';
import { WaitHandle } from '../api/hot-handles.js';
import type { CallOptions, Link, SharedLock, WaitOptions } from '../api/option-types.js';
import { type CapturedStack, captureCallers, noteStack, type Urgency } from '../evidence/sites.js';
import type { Label } from '../ledger/labels.js';
import type { Ledger } from '../ledger/ledger.js';
import type { SlotRequest } from '../ledger/records.js';
import { ResourceRecord, WaitRecord } from '../ledger/records.js';
import { sharedLockIn } from '../ledger/shared-lock.js';
import { NO_ARGUMENTS, storage } from './context.js';
import { NO_HOLD, TrackedHold } from './hold.js';
import { TrackedTask } from './task.js';

const requestArguments = new Arguments('wait.request');
const enterArguments = new Arguments('wait.enter');
const blockArguments = new Arguments('wait.blockOn');
const breakArguments = new Arguments('wait.onBreak');

const NO_OPTIONS = {};
const OUTER_STACKS_MAX = 3;

/** How a wait is broken. Only the waits of an agent that may break have one. */
class Breaker {
  abort: ((error: Error) => void) | undefined = undefined;
  patient = false;
  /** Rejects the promise that the application was given. */
  reject: ((error: unknown) => void) | undefined = undefined;
  error: Error | undefined = undefined;
}

/**
 * A wait whose promise, slots and breaking are real. While it occupies a slot, an implicit scope holds
 * that slot, and a second wait inside the scope takes over its target. So the graph sees an ordinary scope.
 */
export class TrackedWait extends WaitRecord implements Wait {
  declare readonly ledger: Ledger;
  declare readonly task: TrackedTask | undefined;
  declare within: TrackedWait | undefined;
  /** Cleared at the end: a stack keeps the receiver and closure of every frame alive. */
  stack: CapturedStack | undefined;
  /** The OpenTelemetry context. It is turned into ids only when a wave explains. */
  readonly context = activeContext();
  /** The promise that the application was given. V8 can follow it to whoever awaits it. */
  promise: Promise<unknown> | undefined = undefined;
  awaitsNested = false;
  /** Set on the wait of the implicit scope that `occupy` opens: the wait that it stands for. */
  operation: TrackedWait | undefined = undefined;
  private occupancy: { wait: TrackedWait; hold: TrackedHold } | undefined = undefined;
  /** The request that has yet to be granted. It outlasts a `blockOn`, which only says who is in its way. */
  private requested: SlotRequest | undefined = undefined;
  private made: Wait | undefined = undefined;
  private readonly breaker: Breaker | undefined;

  constructor(
    ledger: Ledger,
    label: Label,
    urgency: Urgency = 'ordinary',
    context = contextIn(ledger),
  ) {
    super(ledger, context?.task, label, pendingWait(context));
    const holdsUp = urgency === 'ordinary' && this.task?.holdsAFullResource;
    this.stack = noteStack(holdsUp ? 'contended' : urgency);
    this.breaker = ledger.breaks ? new Breaker() : undefined;
  }

  get handle(): Wait {
    this.made ??= new WaitHandle(this);
    return this.made;
  }

  get channel(): Channel | undefined {
    return undefined;
  }

  get options(): CallOptions | undefined {
    return undefined;
  }

  /** Set until an adopting scope's callback starts: the holds granted on the way there. */
  get adopted(): TrackedHold[] | undefined {
    return undefined;
  }

  get brokenBy(): Error | undefined {
    return this.breaker?.error;
  }

  get breakable(): boolean {
    return this.operation?.breakable ?? (this.breaker?.abort !== undefined && !this.brokenBy);
  }

  /** Where it began, and then where each wait around it did. */
  get stacks(): CapturedStack[] | undefined {
    const outer = this.within?.stacks;
    return this.stack ? [this.stack, ...(outer ?? []).slice(0, OUTER_STACKS_MAX)] : outer;
  }

  configure({ awaitsNested, endsWithTask }: WaitOptions): this {
    this.awaitsNested = awaitsNested === true;
    this.endsWithTask = endsWithTask === true;
    if (this.endsWithTask && this.task?.ended !== false) this.end();
    return this;
  }

  enter(fn: AnyFunction, self?: unknown, args = NO_ARGUMENTS): ReturnType<AnyFunction> {
    enterArguments.callback('fn', fn);
    // A process-wide adapter also sees other agents' tasks, and must leave them their context.
    const context = this.task ? undefined : storage.getStore();
    if (context?.task && context.ledger !== this.ledger) return Reflect.apply(fn, self, args);
    return storage.run(this, Reflect.apply, fn, self, args);
  }

  track<T>(promise: PromiseLike<T>): Promise<T> {
    return this.handOver(promise, this.fulfilled.bind(this) as (value: T) => T);
  }

  /** `settle` runs first, while the wait is still pending, and gives the application's value. */
  trackAs<T, R>(promise: PromiseLike<T>, settle: (value: T) => R): Promise<R> {
    return this.handOver(promise, (value) => {
      try {
        return this.fulfilled(settle(value)) as R;
      } catch (error) {
        return this.rejected(error);
      }
    });
  }

  private handOver<T, R>(promise: PromiseLike<T>, fulfilled: (value: T) => R): Promise<R> {
    let tracked = Promise.resolve(promise).then(fulfilled, this.rejected.bind(this));
    if (this.ended) return tracked;
    if (this.breaker) tracked = rejectable(tracked, this.breaker);
    this.promise = tracked;
    return tracked;
  }

  protected fulfilled(value: unknown): unknown {
    this.end();
    return value;
  }

  protected rejected(error: unknown): never {
    this.end();
    throw this.brokenBy ?? error;
  }

  request(
    handle: Resource,
    { weight = 1, priority = 0, occupies }: Parameters<Wait['request']>[1] = NO_OPTIONS,
  ): void {
    const resource = recordOf(handle);
    if (!(resource instanceof ResourceRecord) || resource.ledger !== this.ledger) {
      requestArguments.expect(false, "a resource from this agent's resource()", resource);
      return;
    }
    // A weight that the library will refuse is the library's to complain about.
    if (!(weight > 0 && weight < Infinity)) return;
    if (this.occupancy) this.vacate();
    this.filter ??= resource.options.relevant;
    if (resource.options.keepSites) {
      const mustQueue = resource.held + resource.waiters.size >= resource.capacity;
      if (!occupies || mustQueue) this.stack ??= captureCallers();
    }
    this.forSlots(resource, weight, Number(priority) || 0);
    if (this.target.kind === 'slot') this.requested = this.target;
  }

  override link(call: Link | undefined): void {
    if (this.occupancy) this.occupancy.wait.link(call);
    else super.link(call);
  }

  blockOn(lock: SharedLock): void {
    blockArguments.options(lock);
    blockArguments.text('name', lock.name);
    blockArguments.text('kind', lock.kind);
    blockArguments.callback('verify', lock.verify);
    blockArguments.expect(Array.isArray(lock.heldBy), 'heldBy to be an array', lock.heldBy);
    if (this.ended || this.brokenBy) return;
    const wait = this.occupancy?.wait ?? this;
    if (lock.heldBy.length === 0 && !lock.servedBy) wait.link(undefined);
    else wait.forSlots(sharedLockIn(this.ledger, lock, this.filter), 1, 0);
  }

  grant(): Hold {
    const hold = this.grantTo(this.task, true);
    let outer = this.within;
    while (outer && !outer.adopted) outer = outer.within;
    if (hold) outer?.adopted?.push(hold);
    return hold?.handle ?? NO_HOLD;
  }

  occupy(also?: Resource): Hold {
    if (!this.requested || this.ended) return NO_HOLD;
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
    this.occupancy = { wait, hold };
    hold.onRelease = () => {
      if (this.occupancy?.hold === hold) this.vacate();
    };
    return hold.handle;
  }

  openScope(): TrackedTask {
    const child = new TrackedTask(
      this.ledger,
      'scope',
      this.task?.namedAfter ?? NO_TASK,
      this.task,
    );
    child.filter = this.task?.filter;
    child.openedAt = this.stack;
    return child;
  }

  grantTo(task: TrackedTask | undefined, manual: boolean): TrackedHold | undefined {
    const { requested } = this;
    if (!requested || this.ended) return undefined;
    this.requested = undefined;
    this.link(undefined);
    // A scope begins at its grant, which saves a look at the clock.
    const takenAt = manual ? undefined : task?.startedAt;
    const hold = new TrackedHold(requested.resource, task, requested.weight, manual, takenAt);
    hold.attributeTo(this);
    return hold;
  }

  onBreak(abort: (error: Error) => void, options?: { patient?: boolean }): void {
    breakArguments.callback('abort', abort);
    if (!this.breaker || this.ended) return;
    this.breaker.abort = abort;
    this.breaker.patient = options?.patient === true;
  }

  break(error: Error): void {
    if (this.operation) {
      this.operation.break(error);
      return;
    }
    const { breaker } = this;
    const abort = breaker?.abort;
    if (!breaker || !abort || breaker.error) return;
    breaker.error = error;
    if (breaker.patient) this.link(undefined);
    else {
      breaker.reject?.(error);
      this.end();
    }
    attempt(() => storage.run(this.task, () => abort(error)));
  }

  override end(): void {
    if (this.ended) return;
    if (this.occupancy) this.vacate();
    super.end();
    this.promise = this.stack = this.requested = undefined;
    if (this.breaker) this.breaker.abort = this.breaker.reject = undefined;
  }

  private vacate(): void {
    if (!this.occupancy) return;
    const { wait, hold } = this.occupancy;
    this.occupancy = undefined;
    hold.moveTo(this.task, true);
    wait.end();
    wait.task?.finish();
    super.link(undefined);
  }
}

/** V8 follows a `resolve` function that is passed to `then`, so await chains go on through this. */
function rejectable<T>(promise: Promise<T>, breaker: Breaker): Promise<T> {
  return new Promise((resolve, reject) => {
    breaker.reject = reject;
    promise.then(resolve, reject);
  });
}

/** The present context, unless it is another agent's. Only tasks and waits are ever stored. */
export function contextIn(ledger: Ledger): TrackedTask | TrackedWait | undefined {
  const context = storage.getStore();
  return context?.ledger === ledger ? (context as TrackedTask | TrackedWait) : undefined;
}

export function pendingWait(context: object | undefined): TrackedWait | undefined {
  return context instanceof TrackedWait && !context.ended ? context : undefined;
}

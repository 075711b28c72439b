import { isPromise } from 'node:util/types';
import { Arguments } from '../../util/arguments.js';
import { attempt } from '../../util/errors.js';
import type { AnyFunction } from '../../util/patch.js';
import { recordOf } from '../api/handle.js';
import type { Hold, ReceiveOptions, Resource, Task } from '../api/handle-types.js';
import { NativePromise } from '../evidence/native-promise.js';
import { type LaneRecord, QueueRecord } from '../ledger/channel.js';
import { bound, type Label } from '../ledger/labels.js';
import type { TaskRecord } from '../ledger/records.js';
import { ResourceRecord } from '../ledger/records.js';
import type { Carried } from '../ledger/stamps.js';
import { timeOf } from '../ledger/stamps.js';
import type { Body, Subject } from '../recording/entry.js';
import type { ChannelBase } from './channel-base.js';
import { NO_ARGUMENTS, storage } from './context.js';
import { NO_HOLD, TrackedHold } from './hold.js';
import { TrackedTask } from './task.js';

const enterArguments = new Arguments('task.enter');
const runArguments = new Arguments('task.run');
const holdArguments = new Arguments('task.hold');

/** The task for a request or message that has arrived. */
export class TrackedHandler extends TrackedTask implements Task {
  private isReceived = false;
  private responded = false;
  private ordinal: number | undefined = undefined;
  private slots: TrackedHold[] | undefined = undefined;
  private bodies = 0;
  private running = 0;
  private ending = false;

  constructor(
    private readonly channel: ChannelBase,
    private readonly options: ReceiveOptions,
    /** The lane that it came by. A request has none, since it has a caller instead. */
    private readonly lane: LaneRecord | undefined,
  ) {
    super(channel.ledger, 'handler', '', undefined);
    this.serving = options;
    this.key = undefined;
    this.filter = channel.options.relevant;
    this.countActive(1);
  }

  override get name(): Label {
    return bound(this.options, 'name');
  }

  enter(fn: AnyFunction, self?: unknown, args = NO_ARGUMENTS): ReturnType<AnyFunction> {
    enterArguments.callback('fn', fn);
    if (this.isEntered()) return Reflect.apply(fn, self, args);
    return storage.run(this, Reflect.apply, fn, self, args);
  }

  run(fn: AnyFunction, self?: unknown, args = NO_ARGUMENTS): ReturnType<AnyFunction> {
    runArguments.callback('fn', fn);
    if (!this.isEntered()) return this.enter(this.run, this, [fn, self, args]);
    const body = ++this.bodies;
    // From here on the answer is this body's business, whatever an earlier one awaits.
    this.marker = undefined;
    if (body > 1) this.changed();
    this.running += 1;
    let marked = false;
    try {
      const result: unknown = Reflect.apply(fn, self, args);
      // `isPromise` also knows those of another realm, but is slow to call.
      marked = result instanceof NativePromise || (result !== undefined && isPromise(result));
      return marked
        ? this.mark(result as Promise<unknown>, undefined, body === this.bodies)
        : result;
    } finally {
      if (!marked) this.bodySettled();
    }
  }

  override bodySettled(): void {
    if (--this.running === 0 && this.ending) this.finish();
  }

  end(): void {
    this.ending = true;
    if (this.running === 0) this.finish();
  }

  private countActive(change: number): void {
    const queue = this.options.queue && recordOf(this.options.queue);
    if (queue instanceof QueueRecord) queue.active += change;
  }

  private isEntered(): boolean {
    let task: TaskRecord | undefined = storage.getStore()?.task;
    while (task && task !== this) task = task.parent;
    return task !== undefined;
  }

  /** Whether a snapshot that begins now must know of it. */
  get underWay(): boolean {
    if (!this.isReceived || this.ended) return false;
    return this.lane !== undefined || !(this.responded || attempt(bound(this.options, 'answered')));
  }

  override carried(): Carried | undefined {
    if (this.ended) return undefined;
    const { name, options } = this;
    return { name, time: timeOf(options), state: 'being handled' };
  }

  subject(): Subject {
    const { channel, lane, options } = this;
    attempt(bound(options, 'onRecord'));
    return {
      role: lane ? 'receive' : 'serve',
      channel: channel.name,
      name: this.name,
      body: bound(options, 'body'),
      content: bound(options, 'content'),
      time: timeOf(options),
      id: lane ? bound(options, 'id') : () => this.key ?? options.key?.(),
      lane,
      ordinal: this.ordinal,
    };
  }

  received(): void {
    if (this.isReceived) return;
    this.isReceived = true;
    if (this.lane) this.ordinal = this.lane.next('received');
    if (!this.channel.recording) return;
    for (const recorder of this.ledger.recorders) {
      recorder.handling(this.carried());
      recorder.log('receive', this, () => this.subject());
    }
  }

  respond(body?: Body): void {
    if (this.responded || this.lane) return;
    this.received();
    this.responded = true;
    if (!this.channel.recording) return;
    for (const recorder of this.ledger.recorders) {
      // With no note, it counted as answered at the first wave. A note begun now would lack its receipt.
      if (recorder.has(this)) recorder.log('send', this, () => this.subject(), body);
    }
  }

  hold(handle: Resource, options?: { manual?: boolean }): Hold {
    const resource = recordOf(handle);
    const ok = resource instanceof ResourceRecord && resource.ledger === this.ledger;
    holdArguments.expect(ok, "a resource from this agent's resource()", resource);
    if (!ok || this.ended) return NO_HOLD;
    const hold = new TrackedHold(resource, this, 1, options?.manual === true);
    if (!hold.manual) this.slots = [...(this.slots ?? []), hold];
    return hold.handle;
  }

  override finish(): void {
    if (this.ended) return;
    const { deferred } = this.options;
    const time = timeOf(this.options);
    if (!deferred) this.respond();
    if (this.slots) for (const hold of this.slots) hold.release();
    this.countActive(-1);
    // A request has no send to be counted against: its caller's wait stands for it.
    if (this.lane) this.channel.stamp('received', time);
    this.ledger.ended.count('received', time);
    if (this.channel.recording) for (const recorder of this.ledger.recorders) recorder.over(this);
    super.finish();
  }
}

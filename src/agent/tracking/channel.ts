import { LIMITS, shorten } from '../../protocol/limits.js';
import { COUNTED_ADDRESS } from '../../protocol/state.js';
import { isUntraced } from '../../telemetry/sdk.js';
import { Arguments } from '../../util/arguments.js';
import { getOrCreate } from '../../util/collections.js';
import { queueHandle, recordOf } from '../api/handle.js';
import type {
  Channel,
  MessageOptions,
  Queue,
  ReceiveOptions,
  SendOptions,
  Task,
  Wait,
} from '../api/handle-types.js';
import { ChannelHandle, TaskHandle } from '../api/hot-handles.js';
import type { CallOptions, ChannelOptions, QueueOptions, Sent } from '../api/option-types.js';
import { ChannelRecord, LaneRecord } from '../ledger/channel.js';
import { membersOf } from '../ledger/few.js';
import { bound } from '../ledger/labels.js';
import type { Ledger } from '../ledger/ledger.js';
import type { Subject } from '../recording/entry.js';
import type { Recorder } from '../recording/recorder.js';
import { isExport } from '../telemetry.js';
import type { Directory } from '../uplink/directory.js';
import { TrackedCall } from './call.js';
import { outsideTasks } from './context.js';
import { TrackedHandler } from './handler.js';
import { TrackedQueue } from './queue.js';
import { TrackedWait } from './wait.js';

const callArguments = new Arguments('channel.call');
const sendArguments = new Arguments('channel.send');
const receiveArguments = new Arguments('channel.receive');
const listenArguments = new Arguments('channel.listen');

const SETTLED: Sent = { settle: () => undefined };

function checkMessage({ time, queue, lane }: MessageOptions, check: Arguments): void {
  check.expect(time === undefined || Number.isFinite(time), 'time to be a finite number', time);
  check.expect(
    queue === undefined || recordOf(queue) instanceof TrackedQueue,
    'queue to come from channel.queue()',
    queue,
  );
  if (lane !== undefined) check.text('lane', lane);
}

export class TrackedChannel extends ChannelRecord implements Channel {
  declare readonly ledger: Ledger;
  readonly handle: Channel = new ChannelHandle(this);
  readonly recordsCalls: boolean;
  readonly #unconfirmed = new Set<Subject>();
  readonly #lanes = new Map<string, LaneRecord>();

  constructor(
    ledger: Ledger,
    readonly options: ChannelOptions,
    private readonly directory: Directory,
  ) {
    super(ledger, options.name, options.delivery === 'counted');
    ledger.channels.add(this);
    this.recordsCalls = (options.delivery ?? 'acknowledged') === 'acknowledged';
    if (options.delivery === 'counted') directory.add(COUNTED_ADDRESS + options.name);
  }

  get recording(): boolean {
    return this.ledger.recorders.size > 0;
  }

  get hasState(): boolean {
    return this.ledger.variables.size > 0;
  }

  call(options: CallOptions): Wait {
    callArguments.label('options.label', options?.label);
    if (isUntraced() && isExport(bound(options, 'label'))) {
      // Telemetry is not the application's work. A wait that has ended records nothing.
      const ignored = outsideTasks(() => new TrackedWait(this.ledger, 'an export'));
      ignored.end();
      return ignored.handle;
    }
    this.pending += 1;
    if (this.recordsCalls) this.countSent();
    return new TrackedCall(this, options).configure(options).handle;
  }

  send(options: SendOptions = {}): Sent {
    sendArguments.expect(
      !this.recordsCalls,
      "a channel whose delivery is 'counted' or 'queued'",
      this,
    );
    sendArguments.options(options);
    checkMessage(options, sendArguments);
    const { time, id, body, content, unconfirmed } = options;
    const lane = this.#laneOf(options);
    const ordinal = lane.next('sent');
    this.countSent();
    this.stamp('sent', time);
    if (!unconfirmed && !this.recording) return SETTLED;

    const settled = (): boolean => !this.#unconfirmed.has(subject);
    const subject: Subject = {
      role: 'send',
      channel: this.name,
      name: lane.name,
      lane,
      ordinal,
      time,
      id,
      body,
      content,
      settled,
    };
    const log = (type: 'send' | 'fail'): void => {
      for (const recorder of this.ledger.recorders) recorder.log(type, subject, () => subject);
    };
    if (unconfirmed) this.ledger.admit(this.#unconfirmed, subject);
    log('send');
    return {
      settle: (accepted) => {
        if (!this.#unconfirmed.delete(subject)) return;
        if (!accepted) log('fail');
        // A message that the broker refused will have no receipt, and must not hold virtual time back.
        if (!accepted && this.options.delivery === 'queued') this.stamp('received', time);
        for (const recorder of this.ledger.recorders) recorder.over(subject);
      },
    };
  }

  receive(options: ReceiveOptions): Task {
    receiveArguments.label('options.name', options?.name);
    checkMessage(options, receiveArguments);
    const task = new TrackedHandler(
      this,
      options,
      this.recordsCalls ? undefined : this.#laneOf(options),
    );
    this.countReceived();
    if (!options.deferred) task.received();
    return new TaskHandle(task);
  }

  queue(options: QueueOptions): Queue {
    const check = new Arguments('channel.queue');
    check.options(options);
    check.text('name', options.name);
    check.text('key', options.key);
    check.callback('count', options.count);
    check.optional('callback', options, 'list', 'ordered');
    return queueHandle(new TrackedQueue(this.ledger, this.name, options, this.directory));
  }

  listen(address: string): void {
    listenArguments.text('address', address);
    if (!this.directory.has(address)) this.directory.add(address);
  }

  *survey(recorder: Recorder): Iterable<undefined> {
    for (const subject of [...this.#unconfirmed]) {
      if (this.#unconfirmed.has(subject)) recorder.found(subject, () => subject);
      yield;
    }
  }

  #laneOf({ queue, lane = '' }: MessageOptions): LaneRecord {
    if (queue) return recordOf(queue) as TrackedQueue;
    // Lanes beyond the limit share one, which has no order.
    const name = this.#lanes.has(lane) || this.#lanes.size < LIMITS.addresses ? lane : '\n';
    return getOrCreate(this.#lanes, name, () => {
      const { ordered = false, distinct = false } = this.options;
      const shown = shorten(`${this.name} ${name}`.trim());
      return new LaneRecord(
        this.ledger,
        shorten(`${this.name}/${name}`),
        shown,
        () => ordered && name !== '\n',
        distinct,
        this.options.delivery === 'queued',
      );
    });
  }
}

/** Tells a new recorder of all that is under way. What begins meanwhile tells the recorder itself. */
export function* survey(ledger: Ledger, recorder: Recorder): Iterable<undefined> {
  function* calls(waits: Iterable<object>): Iterable<undefined> {
    for (const wait of [...waits]) {
      if (!(wait instanceof TrackedCall) || wait.ended || !wait.on.recordsCalls) continue;
      recorder.found(wait, () => wait.subject());
      yield;
    }
  }
  yield* calls(ledger.looseWaits);
  for (const task of ledger.tasks) {
    if (task instanceof TrackedHandler && !task.ended) {
      recorder.handling(task.carried());
      if (task.underWay) recorder.found(task, () => task.subject());
    }
    yield;
    if (task.waits) yield* calls(membersOf(task.waits));
  }
  for (const call of ledger.abandoned.list()) {
    if (call instanceof TrackedCall) recorder.found(call, () => call.subject(), true);
    yield;
  }
  for (const channel of ledger.channels.list())
    if (channel instanceof TrackedChannel) yield* channel.survey(recorder);
}

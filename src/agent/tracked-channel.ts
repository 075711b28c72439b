import { COUNTED_ADDRESS } from '../protocol/state.js';
import { Arguments } from '../util/arguments.js';
import type { Wait, WaitOptions } from './adapter-api.js';
import type {
  Channel,
  ChannelOptions,
  MessageOptions,
  Queue,
  QueueOptions,
  ReceiveOptions,
  Task,
} from './channel-api.js';
import { contextIn } from './context.js';
import { ChannelRecord } from './ledger/channel.js';
import type { Ledger } from './ledger/ledger.js';
import { type Directory, TrackedQueue } from './tracked-queue.js';
import { TrackedTask } from './tracked-task.js';
import { TrackedWait } from './tracked-wait.js';

const callArguments = new Arguments('channel.call');
const sendArguments = new Arguments('channel.send');
const receiveArguments = new Arguments('channel.receive');
const listenArguments = new Arguments('channel.listen');

export function beginWait(ledger: Ledger, options: WaitOptions, check: Arguments): TrackedWait {
  check.label('options.label', options?.label);
  const context = contextIn(ledger);
  const wait = new TrackedWait(
    ledger,
    options.label,
    Boolean(options.callback && context),
    context,
  );
  wait.endsWithTask = options.endsWithTask === true;
  if (wait.endsWithTask && (!wait.task || wait.task.ended)) wait.end();
  return wait;
}

function checkMessage({ time, queue }: MessageOptions, check: Arguments): void {
  check.expect(time === undefined || Number.isFinite(time), 'time to be a finite number', time);
  const ok = queue === undefined || queue instanceof TrackedQueue;
  check.expect(ok, 'queue to come from channel.queue()', queue);
}

export class TrackedChannel extends ChannelRecord implements Channel {
  /** Calls that have not been answered. */
  pending = 0;
  readonly #answered = (): void => {
    this.pending -= 1;
    this.version = this.ledger.tick();
  };

  constructor(
    ledger: Ledger,
    readonly options: ChannelOptions,
    private readonly directory: Directory,
  ) {
    super(ledger, options.name, options.delivery === 'counted');
    if (options.delivery === 'counted') directory.add(COUNTED_ADDRESS + options.name);
  }

  call(options: WaitOptions): Wait {
    const wait = beginWait(this.ledger, options, callArguments);
    wait.channel = this;
    wait.filter = this.options.relevant;
    if (wait.ended) return wait;
    wait.onEnd = this.#answered;
    this.pending += 1;
    // On a queued channel the message is recorded by `send`, and the call is only the wait for its result.
    if (this.options.delivery !== 'queued') this.count('sent');
    return wait;
  }

  send(options: MessageOptions = {}): void {
    const { delivery = 'acknowledged' } = this.options;
    sendArguments.expect(
      delivery !== 'acknowledged',
      "a channel whose delivery is 'counted' or 'queued'",
      this,
    );
    sendArguments.options(options);
    checkMessage(options, sendArguments);
    this.count('sent');
    if (options.time !== undefined) this.stamp('sent', options.time);
  }

  receive(options: ReceiveOptions): Task {
    receiveArguments.label('options.name', options?.name);
    checkMessage(options, receiveArguments);
    const task = new TrackedTask(this.ledger, 'handler', options.name, undefined);
    task.serving = options;
    task.filter = this.options.relevant;
    this.count('received');
    const { time } = options;
    const queue = options.queue as TrackedQueue | undefined;
    if (queue) queue.active += 1;
    if (queue || time !== undefined) {
      task.onFinish = () => {
        if (queue) queue.active -= 1;
        if (time !== undefined) this.stamp('received', time);
      };
    }
    return task;
  }

  queue(options: QueueOptions): Queue {
    const check = new Arguments('channel.queue');
    check.options(options);
    check.text('name', options.name);
    check.text('key', options.key);
    check.callback('count', options.count);
    return new TrackedQueue(this.ledger, options, this.directory);
  }

  listen(address: string): void {
    listenArguments.text('address', address);
    if (!this.directory.has(address)) this.directory.add(address);
  }
}

import { Arguments } from '../util/arguments.js';
import type {
  Channel,
  ChannelOptions,
  ReceiveOptions,
  Task,
  Wait,
  WaitOptions,
} from './adapter-api.js';
import { contextIn } from './context.js';
import type { Ledger } from './ledger/ledger.js';
import { TrackedTask } from './tracked-task.js';
import { TrackedWait } from './tracked-wait.js';

const callArguments = new Arguments('channel.call');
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
  wait.awaitsNested = options.awaitsNested === true;
  return wait;
}

export class TrackedChannel implements Channel {
  version: number;
  sent = 0;
  received = 0;
  /** Calls that have not been answered. */
  pending = 0;
  readonly #answered = (): void => {
    this.pending -= 1;
    this.version = this.ledger.tick();
  };

  constructor(
    private readonly ledger: Ledger,
    readonly options: ChannelOptions,
    private readonly onListen: (address: string) => void,
  ) {
    this.version = ledger.tick();
  }

  call(options: WaitOptions): Wait {
    const wait = beginWait(this.ledger, options, callArguments);
    wait.channel = this;
    wait.filter = this.options.relevant;
    wait.onEnd = this.#answered;
    this.sent += 1;
    this.pending += 1;
    this.version = wait.serial;
    return wait;
  }

  receive(options: ReceiveOptions): Task {
    receiveArguments.label('options.name', options?.name);
    const task = new TrackedTask(this.ledger, 'handler', options.name, undefined);
    task.serving = options;
    task.filter = this.options.relevant;
    this.received += 1;
    this.version = task.serial;
    return task;
  }

  listen(address: string): void {
    listenArguments.text('address', address);
    this.onListen(address);
  }
}

import { Arguments } from '../util/arguments.js';
import type { Hold, Resource } from './adapter-api.js';
import type { ReceiveOptions, Task } from './channel-api.js';
import type { LaneRecord } from './ledger/channel.js';
import { attempt } from './ledger/ledger.js';
import type { Body, Subject } from './ledger/recorder.js';
import { ResourceRecord } from './ledger/resource.js';
import type { TrackedChannel } from './tracked-channel.js';
import { NO_HOLD, TrackedHold } from './tracked-hold.js';
import type { TrackedQueue } from './tracked-queue.js';
import { TrackedTask } from './tracked-task.js';

const holdArguments = new Arguments('task.hold');

/** The task for a request or message that has arrived. */
export class TrackedHandler extends TrackedTask implements Task {
  #received = false;
  #responded = false;
  #ordinal: number | undefined = undefined;
  #slots: TrackedHold[] | undefined = undefined;

  constructor(
    private readonly channel: TrackedChannel,
    private readonly options: ReceiveOptions,
    /** Absent for a request, which has a caller instead. */
    private readonly lane: LaneRecord | undefined,
  ) {
    super(channel.ledger, 'handler', options.name, undefined);
    this.serving = options;
    this.filter = channel.options.relevant;
    if (options.queue) (options.queue as TrackedQueue).active += 1;
  }

  /** Whether a snapshot that begins now must know of it. */
  get underWay(): boolean {
    if (!this.#received || this.ended) return false;
    return this.lane !== undefined || !(this.#responded || attempt(this.options.answered));
  }

  subject(): Subject {
    const { name, key, id, body, content, time } = this.options;
    const { channel, lane } = this;
    attempt(this.options.onRecord);
    const common = { channel: channel.name, name, body, content, time };
    if (!lane) return { ...common, role: 'serve', id: () => this.key ?? key?.() };
    return { ...common, role: 'receive', id, lane, ordinal: this.#ordinal };
  }

  received(): void {
    if (this.#received) return;
    this.#received = true;
    if (this.lane) this.#ordinal = this.lane.next('received');
    if (!this.channel.recording) return;
    for (const recorder of this.ledger.recorders)
      recorder.log('receive', this, () => this.subject());
  }

  respond(body?: Body): void {
    if (this.#responded || this.lane) return;
    this.received();
    this.#responded = true;
    if (!this.channel.recording) return;
    for (const recorder of this.ledger.recorders) {
      // With no note, it counted as answered at the first wave. A note begun now would lack its receipt.
      if (recorder.entries.has(this)) recorder.log('send', this, () => this.subject(), body);
    }
  }

  hold(resource: Resource, options?: { manual?: boolean }): Hold {
    const ok = resource instanceof ResourceRecord && resource.ledger === this.ledger;
    holdArguments.expect(ok, "a resource from this agent's resource()", resource);
    if (!ok || this.ended) return NO_HOLD;
    const hold = new TrackedHold(resource, this, 1, options?.manual === true);
    if (!hold.manual) this.#slots = [...(this.#slots ?? []), hold];
    return hold;
  }

  override finish(): void {
    if (this.ended) return;
    const { queue, time, deferred } = this.options;
    if (!deferred) this.respond();
    if (this.#slots) for (const hold of this.#slots) hold.release();
    if (queue) (queue as TrackedQueue).active -= 1;
    if (time !== undefined) this.channel.stamp('received', time);
    super.finish();
  }
}

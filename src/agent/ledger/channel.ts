import { LIMITS, shorten } from '../../protocol/limits.js';
import type { Tally, UnstampedTally } from '../../protocol/state.js';
import { getOrCreate } from '../../util/collections.js';
import type { QueueCounts, QueueListing } from '../api/option-types.js';
import { Stamps } from './stamps.js';
import type { Versions } from './versions.js';

/** Queued channels beyond the limit share one tally, which has this name. */
const OTHER_CHANNELS = '(others)';

/** The part of a ledger that these records keep up to date. */
interface ChannelLedger extends Versions {
  readonly countedChannels: Set<ChannelRecord>;
  readonly stampedChannels: Set<ChannelRecord>;
  readonly unstamped: Map<string, UnstampedTally>;
  readonly lanes: Set<LaneRecord>;
  readonly queues: Set<QueueRecord>;
}

export class ChannelRecord {
  version: number;
  /** Calls that have not been answered. */
  pending = 0;
  sent = 0;
  received = 0;
  readonly stamps = new Stamps();

  constructor(
    readonly ledger: ChannelLedger,
    readonly name: string,
    private readonly counted: boolean,
  ) {
    this.version = ledger.tickIdle();
    if (!counted) return;
    ledger.countedChannels.add(this);
    // An agent that has received nothing yet must still say that it has the channel.
    this.#unstamped();
  }

  countSent(): void {
    this.sent += 1;
    this.version = this.ledger.tick();
  }

  countReceived(): void {
    this.received += 1;
    this.version = this.ledger.tick();
  }

  /** Counts a message at its virtual time. A receipt counts once the clock has had to take it in. */
  stamp(end: 'sent' | 'received', time: number | undefined): void {
    if (time === undefined) this.#unstamped()[end] += 1;
    else {
      this.stamps.count(end, time);
      this.ledger.stampedChannels.add(this);
    }
    this.version = this.ledger.tick();
  }

  tallyUpTo(time: number): Tally {
    return { channel: this.name, ...this.stamps.upTo(time) };
  }

  /** Kept by name, so that a queued channel can be collected with the client that it was made for. */
  #unstamped(): UnstampedTally {
    const { unstamped } = this.ledger;
    const hasRoom = this.counted || unstamped.size < LIMITS.addresses || unstamped.has(this.name);
    const name = hasRoom ? this.name : OTHER_CHANNELS;
    return getOrCreate(unstamped, name, () => ({
      channel: shorten(name),
      sent: 0,
      received: 0,
      queued: !this.counted,
    }));
  }
}

/** The messages that go one way: to a queue, or on a counted channel. */
export class LaneRecord {
  sent = 0;
  received = 0;
  consumers = 0;
  readonly since: number;
  firstAt: number | undefined = undefined;

  constructor(
    readonly ledger: ChannelLedger,
    readonly key: string,
    readonly name: string,
    readonly ordered: () => boolean,
    readonly distinct: boolean,
    readonly brokered: boolean,
  ) {
    this.since = ledger.clock.wall();
    ledger.lanes.add(this);
  }

  /** Counts a message, and gives its ordinal. */
  next(end: 'sent' | 'received'): number {
    this.firstAt ??= this.ledger.clock.wall();
    return ++this[end];
  }
}

/** Asks a broker. Calls back once, in time for the wave: with the answer, or with why there is none. */
export type Probe<T> = (done: (answer: T | string) => void) => void;

export interface Broker {
  count: Probe<QueueCounts>;
  list: Probe<Partial<QueueCounts & QueueListing>>;
  ordered: () => boolean;
}

/** A broker's queue, as this agent watches it. */
export class QueueRecord extends LaneRecord {
  /** Tasks that are handling one of its messages. */
  active = 0;

  constructor(
    ledger: ChannelLedger,
    readonly channel: string,
    { key, name }: { key: string; name: string },
    readonly broker: Broker,
  ) {
    super(ledger, key, name, broker.ordered, false, true);
    ledger.queues.add(this);
    ledger.tick();
  }

  addConsumer(): () => void {
    let consuming = true;
    this.consumers += 1;
    this.ledger.tick();
    return () => {
      if (!consuming) return;
      consuming = false;
      this.consumers -= 1;
      this.ledger.tick();
    };
  }

  close(): void {
    this.ledger.lanes.delete(this);
    if (this.ledger.queues.delete(this)) this.ledger.tick();
  }
}

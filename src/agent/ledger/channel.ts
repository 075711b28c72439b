import type { Tally } from '../../protocol/state.js';
import { getOrCreate } from '../../util/collections.js';
import type { QueueCounts, QueueListing } from '../channel-api.js';
import type { Ledger } from './ledger.js';

/** Beyond this many distinct stamps, the older half are merged into one. */
const STAMPS_MAX = 10_000;

export class ChannelRecord {
  version: number;
  sent = 0;
  received = 0;
  /** The highest stamp that has been merged with others. */
  floor: number | undefined = undefined;
  readonly #stamps = new Map<number, { sent: number; received: number }>();

  constructor(
    readonly ledger: Ledger,
    readonly name: string,
    counted: boolean,
  ) {
    this.version = ledger.tickIdle();
    if (counted) ledger.countedChannels.add(this);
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
  stamp(end: 'sent' | 'received', time: number): void {
    const stamps = this.#stamps;
    const bucket = Math.max(time, this.floor ?? time);
    getOrCreate(stamps, bucket, () => ({ sent: 0, received: 0 }))[end] += 1;
    this.ledger.stampedChannels.add(this);
    this.version = this.ledger.tick();
    if (stamps.size <= STAMPS_MAX) return;
    const floor = [...stamps.keys()].sort((a, b) => a - b)[STAMPS_MAX / 2] as number;
    const { sent, received } = this.tallyUpTo(floor);
    for (const stamp of stamps.keys()) if (stamp < floor) stamps.delete(stamp);
    stamps.set(floor, { sent, received });
    this.floor = floor;
  }

  tallyUpTo(time: number): Tally {
    const tally = { channel: this.name, sent: 0, received: 0 };
    for (const [stamp, { sent, received }] of this.#stamps) {
      if (stamp > time) continue;
      tally.sent += sent;
      tally.received += received;
    }
    return tally;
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
    readonly ledger: Ledger,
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
    ledger: Ledger,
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

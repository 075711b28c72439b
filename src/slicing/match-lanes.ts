import type { Lane, Listing } from '../protocol/slices.js';
import { getOrCreate, groupBy, sumOf } from '../util/collections.js';
import {
  EARLIER,
  type End,
  type Gap,
  isIn,
  type Matching,
  type Message,
  NEVER,
  NOBODY,
  payloadOf,
  type Slice,
} from './slice.js';

/**
 * How receipts find their sends, in the terms of Kshemkalyani and Wu. `1`: by content, on any channel.
 * `2A`: by counters, on FIFO channels. `2`: by counters, and the content must agree.
 * `auto`: by id where the broker lists its messages, else `2` where order is certain, else `1`.
 */
export type Version = 'auto' | '1' | '2' | '2A';

type Counts = Lane & { agent: number };

function count(ends: End[], test: (end: End) => boolean): number {
  return sumOf(ends, (end) => Number(test(end)));
}

/** All that the agents know of one queue or counted channel. */
export class LaneMatcher {
  readonly counts: Counts[] = [];
  readonly listings: (Listing & { agent: number })[] = [];
  readonly sends: End[] = [];
  readonly receipts: End[] = [];

  constructor(
    private readonly slices: readonly Slice[],
    private readonly matching: Matching,
    private readonly twoPhase: boolean,
  ) {}

  static all(
    slices: readonly Slice[],
    ends: readonly End[],
    matching: Matching,
    twoPhase: boolean,
  ): Map<string, LaneMatcher> {
    const lanes = new Map<string, LaneMatcher>();
    const laneOf = (key: string): LaneMatcher =>
      getOrCreate(lanes, key, () => new LaneMatcher(slices, matching, twoPhase));
    slices.forEach((slice, agent) => {
      for (const lane of slice.lanes) laneOf(lane.lane).counts.push({ ...lane, agent });
      for (const listing of slice.listings)
        laneOf(listing.lane).listings.push({ ...listing, agent });
    });
    for (const end of ends) {
      const { lane, role } = end.note;
      if (lane !== undefined) laneOf(lane)[role === 'send' ? 'sends' : 'receipts'].push(end);
    }
    return lanes;
  }

  /** The lane's one sender and one receiver, if it is FIFO. Either may be absent. */
  get fifo(): { sender?: Counts; receiver?: Counts } | undefined {
    const sending = new Set(this.sends.map((e) => e.agent));
    const receiving = new Set(this.receipts.map((e) => e.agent));
    const senders = this.counts.filter(({ sent, agent }) => sent > 0 || sending.has(agent));
    const receivers = this.counts.filter(
      (c) => c.received + c.consumers > 0 || receiving.has(c.agent),
    );
    const single =
      senders.length <= 1 && receivers.length <= 1 && (receivers[0]?.consumers ?? 0) <= 1;
    if (!single || !this.counts.every(({ ordered }) => ordered)) return undefined;
    const [sender, receiver] = [senders[0], receivers[0]];
    // A side that began late may have replaced another, whose messages only the other side counted.
    const isLate = (end?: Lane, other?: Lane): boolean =>
      end?.brokered === true && (other?.firstAt ?? NEVER) < (end.since ?? 0);
    return isLate(sender, receiver) || isLate(receiver, sender) ? undefined : { sender, receiver };
  }

  match(version: Version): void {
    for (const { error } of this.listings)
      if (error) this.#gap(`the broker did not answer (${error})`, 'transit');
    const known = sumOf(this.counts, ({ consumers }) => consumers);
    if (this.listings.some(({ consumers = 0 }) => consumers > known)) {
      this.#gap('it has a consumer without an agent', 'transit');
    }
    const unlisted = this.listings.length === 0 && this.counts.some(({ brokered }) => brokered);
    if (unlisted && this.sends.length + this.receipts.length > 0) {
      // The sends or receipts that match these messages may be on any lane.
      if (this.twoPhase) this.matching.unmatched ||= this.counts.some(({ ordered }) => !ordered);
      else
        this.#gap('its messages went by a queue that is not watched', 'states', { passing: true });
    }
    const { fifo } = this;
    if (version === 'auto' && this.listings.some(({ messages }) => messages)) this.#byListing();
    else if (!this.twoPhase && this.sends.length + sumOf(this.counts, ({ sent }) => sent) === 0) {
      // Nobody here sends to it, so its receipts are local events.
      if (this.listings.some(({ pending }) => pending))
        this.#gap('it holds messages that no agent sent', 'transit');
    } else if (fifo && version !== '1') this.#byCounters(fifo, version !== '2A');
    else this.#byContent();
  }

  #message(send: End | undefined, receipt: End | undefined, rest?: Partial<Message>): Message {
    const message: Message = {
      kind: 'message',
      channel: (send ?? receipt)?.note.channel ?? this.#name,
      name: this.#name,
      from: send?.agent ?? NOBODY,
      sentAt: send?.sentAt ?? EARLIER,
      to: receipt?.agent ?? NOBODY,
      receivedAt: receipt?.receivedAt ?? NEVER,
      payload: payloadOf(receipt?.note.payload, send?.note.payload),
      time: (send ?? receipt)?.note.time,
      ...rest,
    };
    this.matching.messages.push(message);
    return message;
  }

  get #name(): string {
    return this.counts[0]?.name ?? 'a queue';
  }

  #gap(reason: string, about: Gap['about'], more?: Pick<Gap, 'at' | 'passing'>): void {
    this.matching.gaps.push({ name: this.#name, reason, about, ...more });
  }

  #inA({ agent, receivedAt }: End): boolean {
    return receivedAt >= 0 && receivedAt < (this.slices[agent] as Slice).cutA;
  }

  /** Each agent lists the queue once its own sends have landed, so what nobody lists has been taken. */
  #byListing(): void {
    const listed = new Map(
      this.listings.flatMap(({ messages = [] }) => messages).map((m) => [m.id, m]),
    );
    const sends = groupBy(this.sends, (e) => e.note.id);
    const receipts = groupBy(this.receipts, (e) => e.note.id);
    const workers = this.counts.filter(({ consumers }) => consumers > 0);
    const oneService = new Set(workers.map(({ agent }) => this.slices[agent]?.service)).size === 1;
    const to = oneService ? (workers[0]?.agent as number) : NOBODY;
    for (const id of new Set([...sends.keys(), ...receipts.keys(), ...listed.keys()])) {
      const [[send, another], [receipt, again]] = [sends.get(id) ?? [], receipts.get(id) ?? []];
      if (id === undefined || another || again) {
        this.#gap('a message has no id of its own', 'states', { passing: true });
        continue;
      }
      const parked = listed.get(id);
      const payload = payloadOf(receipt?.note.payload, parked?.payload, send?.note.payload);
      if (parked || (send && receipt))
        this.#message(send, receipt, { to: receipt?.agent ?? to, payload });
      else if (receipt) {
        // After `settled`, a receipt may have come from an agent that had stopped recording.
        if (receipt.receivedAt < (this.slices[receipt.agent] as Slice).settled)
          this.#message(undefined, receipt);
      } else if (send && send.failedAt !== NEVER) {
        this.#message(send, undefined, { lost: { agent: send.agent, at: send.failedAt } });
      } else if (send && send.sentAt < (this.slices[send.agent] as Slice).cutA) {
        if (!this.listings.some(({ agent }) => agent === send.agent))
          this.#gap('a sender closed it during the snapshot', 'transit', { passing: true });
        this.#message(send, undefined, { receivedAt: EARLIER });
      }
    }
  }

  /** Matches the k-th receipt to the k-th send, as on a FIFO lane. */
  #byCounters({ sender, receiver }: NonNullable<LaneMatcher['fifo']>, compare: boolean): void {
    const sends = new Map(this.sends.map((end) => [end.note.ordinal, end]));
    const receipts = new Map(this.receipts.map((end) => [end.note.ordinal, end]));
    const [sentBefore, receivedBefore] = [sender?.sent ?? 0, receiver?.received ?? 0];
    const sent = sentBefore + count(this.sends, ({ sentAt }) => sentAt >= 0);
    const receivedInA = receivedBefore + count(this.receipts, (end) => this.#inA(end));
    const received = receivedBefore + count(this.receipts, ({ receivedAt }) => receivedAt >= 0);
    const [from, to] = [sender?.agent ?? NOBODY, receiver?.agent ?? NOBODY];
    this.matching.unmatched ||=
      !sender && receivedInA > receivedBefore && receiver?.brokered === true;

    const pending = this.listings.find(({ agent }) => agent === to)?.pending;
    const settled = this.slices[to]?.settled ?? 0;
    const taken =
      receivedBefore +
      count(this.receipts, (end) => end.receivedAt >= 0 && end.receivedAt < settled);
    const miscounted =
      pending !== undefined && (sentBefore - taken > pending || receivedInA + pending > sent);
    if (!this.twoPhase && (receivedInA > sent || miscounted)) {
      this.#gap('its counts do not add up, so it has other publishers or consumers', 'states', {
        passing: true,
      });
      return;
    }
    // Until a counted lane's first message arrives, no agent knows to wait for it.
    const unopened = !receiver && !sender?.brokered;
    if (received < sentBefore) {
      const reason = `${sentBefore - received} or more of its messages were not delivered in time`;
      this.#gap(reason, 'transit', { passing: unopened });
    }
    // A receipt beyond the last known send matters only in slice A of a two-phase snapshot.
    for (let k = Math.min(sentBefore, receivedBefore) + 1; k <= Math.max(sent, receivedInA); k++) {
      if (k > received && k <= sentBefore) {
        // Neither end has a note of these.
        k = sentBefore;
        continue;
      }
      const [send, receipt] = [sends.get(k), receipts.get(k)];
      const message = this.#message(send, receipt, { from, to });
      if (k > sent) message.sentAt = NEVER;
      if (k <= receivedBefore) message.receivedAt = EARLIER;
      if (k > received && send && !unopened) {
        const at: Gap['at'] = (cut) => isIn(cut, from, send.sentAt);
        this.#gap('a message was not delivered in time', 'transit', { at });
      }
      if (compare && send && receipt && send.note.hash !== receipt.note.hash) {
        this.#gap('its messages did not arrive as they were sent', 'states');
      }
    }
  }

  /** Matches by content, if that is unambiguous. It can count what is in transit, but not list it. */
  #byContent(): void {
    const distinct = this.counts.every((lane) => lane.distinct);
    const keyOf = ({ note }: End): string | undefined => note.id ?? note.hash;
    const sendsByKey = groupBy(this.sends, keyOf);
    for (const send of this.sends) this.matching.unclaimed.push(send);
    for (const [key, receipts] of groupBy(this.receipts, keyOf)) {
      // A receipt whose content is not known may be of any send.
      const sends = key === undefined ? this.sends : (sendsByKey.get(key) ?? []);
      const unique = key !== undefined && (distinct || receipts[0]?.note.id !== undefined);
      if (unique && sends.length === 1 && receipts.length === 1) {
        this.#message(sends[0], receipts[0], { unlisted: true });
        continue;
      }
      this.matching.unmatched ||= receipts.some((receipt) => this.#inA(receipt));
      if (sends.length === 0) continue;
      // To cut before the receipt "to be safe" could orphan a message received before the first wave.
      const at: Gap['at'] = (cut) =>
        receipts.some(({ agent, receivedAt }) => isIn(cut, agent, receivedAt)) &&
        sends.some(({ agent, sentAt }) => !isIn(cut, agent, sentAt));
      this.#gap('identical messages cannot be told apart', 'states', { at, passing: true });
    }
    const before = sumOf(this.counts, ({ sent, received }) => sent - received);
    const most =
      before +
      count(this.sends, ({ sentAt }) => sentAt >= 0) -
      count(this.receipts, (end) => this.#inA(end));
    if (this.listings.some(({ pending = 0 }) => pending > Math.max(0, most)))
      this.#gap('it holds messages that no agent sent', 'transit');
    const at: Gap['at'] = (cut) => {
      const within = (ends: End[], event: 'sentAt' | 'receivedAt'): number =>
        count(ends, (end) => end[event] >= 0 && isIn(cut, end.agent, end[event]));
      return before + within(this.sends, 'sentAt') !== within(this.receipts, 'receivedAt');
    };
    const reason =
      'its messages in transit cannot be told apart, as it has no ids and no single order';
    this.#gap(reason, 'transit', { at });
  }
}

import { LIMITS, shorten } from '../../protocol/limits.js';
import type { Captured, Handled, Lane, SliceEvent } from '../../protocol/slices.js';
import type { Json } from '../../protocol/state.js';
import type { Clock } from '../../util/clock.js';
import { getOrCreate } from '../../util/collections.js';
import { digest } from '../../util/digest.js';
import { attempt } from '../../util/errors.js';
import type { LaneRecord } from '../ledger/channel.js';
import { textOf } from '../ledger/labels.js';
import type { Carried } from '../ledger/stamps.js';
import { type Body, Entry, type Subject } from './entry.js';

export interface CaptureInput {
  body: unknown;
  kind: 'request' | 'response' | 'message';
  channel: string;
  name: string;
}

/** The part of a ledger that a recorder uses. */
interface RecorderLedger {
  readonly clock: Clock;
  readonly lanes: ReadonlySet<LaneRecord>;
  readonly recorders: Set<Recorder>;
}

export interface RecorderOptions {
  /** Rises between turns of the event loop, and never within one. */
  turn(): number;
  /** Calls back once, now or later: with the payload, or with undefined if there can be none. */
  capture:
    | ((input: CaptureInput, done: (payload: Captured | undefined) => void) => void)
    | undefined;
}

/** About what an event takes in a control message. */
const EVENT_BYTES = 80;

export function bytesOf(event: SliceEvent): number {
  const isLarge = event.type === 'set' && typeof event.value !== 'number';
  return EVENT_BYTES + (isLarge ? JSON.stringify(event.value).length : 0);
}

function isSender({ role }: Subject): boolean {
  return role === 'call' || role === 'send';
}

/**
 * The log of one snapshot at one agent. It exists only from the first wave to the last.
 *
 * Noting all that is under way may take many turns of the event loop. So it first surveys: it logs no
 * event, and keeps its notes to those that are under way. The first wave takes effect at `begin`.
 */
export class Recorder {
  readonly events: SliceEvent[] = [];
  /** In order of their index. */
  readonly entries: Entry[] = [];
  readonly #byKey = new Map<object, Entry>();
  readonly #lanes = new Map<LaneRecord, { sent: number; received: number }>();
  /** The lanes of its notes, which may have closed since. */
  readonly #noted = new Set<LaneRecord>();
  /** Of the messages that have been in a handler's hands since the survey began. */
  readonly handled: Handled = {};
  /** Payloads that are still being read. */
  capturing = 0;
  /** After the third wave has come, only deliveries are of interest. */
  draining = false;
  /** It logs no more. It stays on the ledger until its last page, so that calls keep their ids. */
  closed = false;
  error: string | undefined;
  #surveying = true;
  #bytes = 0;

  constructor(
    private readonly ledger: RecorderLedger,
    private readonly options: RecorderOptions,
  ) {}

  has(key: object): boolean {
    return this.#byKey.has(key);
  }

  /** A handler may set its clock back at any time before it ends, so its message still bounds virtual time. */
  handling(message: Carried | undefined): void {
    if (!message) return;
    const { handled } = this;
    if (message.time === undefined) handled.unstamped ??= textOf(message.name);
    else handled.least = Math.min(handled.least ?? message.time, message.time);
  }

  /** While surveying: notes something that is under way. */
  found(key: object, describe: () => Subject, abandoned = false): void {
    if (!this.#surveying || this.error || this.#byKey.has(key)) return;
    const entry = this.#entry(key, describe);
    entry.learn();
    entry.note.earlier = true;
    if (abandoned) entry.note.abandoned = true;
    if (isSender(entry.subject)) {
      entry.sent = true;
      this.#capture(entry, 'payload', entry.subject.body);
    } else entry.received = true;
  }

  /** While surveying: it is no longer under way. */
  over(key: object): void {
    const entry = this.#surveying ? this.#byKey.get(key) : undefined;
    if (!entry) return;
    this.#bytes -= entry.bytes;
    this.#byKey.delete(key);
    // The last takes its place, so that `begin` has nothing to renumber.
    const last = this.entries.pop() as Entry;
    if (last === entry) return;
    last.index = entry.index;
    this.entries[last.index] = last;
  }

  begin(): void {
    this.#surveying = false;
    // The longer the survey, the longer its pages take, so it must leave the log all its room.
    this.#bytes = 0;
    for (const lane of this.ledger.lanes)
      this.#lanes.set(lane, { sent: lane.sent, received: lane.received });
  }

  set(name: string, value: Json): void {
    if (this.draining || this.closed || this.#surveying) return;
    this.#push({
      type: 'set',
      name,
      value,
      turn: this.options.turn(),
      at: this.ledger.clock.now(),
    });
  }

  /** `reply` is the body of a response. */
  log(type: 'send' | 'receive' | 'fail', key: object, describe: () => Subject, reply?: Body): void {
    if (this.error || this.closed) return;
    if (type !== 'receive' && this.draining && !this.has(key)) return;
    if (this.#surveying) {
      this.#survey(type, key, describe);
      return;
    }
    const entry = this.#entry(key, describe);
    const { role, body } = entry.subject;
    if (type !== 'fail') {
      const flag = type === 'send' ? 'sent' : 'received';
      if (entry[flag]) return;
      entry[flag] = true;
      const isReply = role === (type === 'send' ? 'serve' : 'call');
      this.#capture(entry, isReply ? 'reply' : 'payload', isReply ? reply : body);
    }
    entry.learn();
    this.#push({ type, note: entry.index, turn: this.options.turn(), at: this.ledger.clock.now() });
  }

  lanes(): Lane[] {
    const lanes = new Set([...this.#lanes.keys(), ...this.ledger.lanes, ...this.#noted]);
    return [...lanes].map((lane) => ({
      lane: lane.key,
      name: lane.name,
      ...(this.#lanes.get(lane) ?? { sent: 0, received: 0 }),
      ordered: attempt(lane.ordered) === true,
      distinct: lane.distinct,
      brokered: lane.brokered,
      since: lane.since,
      firstAt: lane.firstAt,
      consumers: lane.consumers,
    }));
  }

  /** Captures a body that has no note, such as one that a broker has listed. */
  capture(input: CaptureInput, done: (payload: Captured | undefined, bytes: number) => void): void {
    if (!this.options.capture || input.body === undefined) return;
    this.capturing += 1;
    this.options.capture(input, (payload) => {
      const bytes = JSON.stringify(payload ?? 0).length;
      this.capturing -= 1;
      this.#bytes += bytes;
      this.#check();
      done(payload, bytes);
    });
  }

  /**
   * During the survey no event is logged. A call or message that is now under way gets a note, and one
   * that has failed or had its answer loses its note.
   */
  #survey(type: 'send' | 'receive' | 'fail', key: object, describe: () => Subject): void {
    if (type === 'fail' || this.has(key)) {
      this.over(key);
      return;
    }
    const subject = describe();
    if (isSender(subject) === (type === 'send') && subject.settled?.() !== true)
      this.found(key, () => subject);
  }

  #entry(key: object, describe: () => Subject): Entry {
    return getOrCreate(this.#byKey, key, () => {
      const subject = describe();
      const { role, channel, lane, ordinal, time } = subject;
      const content = attempt(subject.content);
      const hash =
        content === undefined ? undefined : digest([Buffer.from(content).toString('latin1')]);
      const note = {
        role,
        channel: shorten(channel),
        name: textOf(subject.name),
        lane: lane?.key,
        ordinal,
        time,
        hash,
      };
      const entry = new Entry(subject, note);
      entry.index = this.entries.push(entry) - 1;
      if (lane) this.#noted.add(lane);
      this.#bytes += entry.bytes;
      this.#check();
      return entry;
    });
  }

  #capture(entry: Entry, field: 'payload' | 'reply', body: Body): void {
    if (!this.options.capture) return;
    const { role, channel, name } = entry.note;
    const kind =
      field === 'reply' ? 'response' : role === 'call' || role === 'serve' ? 'request' : 'message';
    this.capture({ body: attempt(body), kind, channel, name }, (payload, bytes) => {
      entry.bytes += bytes;
      entry.amend(field, payload);
    });
  }

  #push(event: SliceEvent): void {
    this.#bytes += bytesOf(event);
    this.#check();
    if (!this.error) this.events.push(event);
  }

  #check(): void {
    if (this.#bytes <= LIMITS.recordingBytes) return;
    this.error ??= `recorded more than its limit of ${LIMITS.recordingBytes / 2 ** 20} MiB`;
    this.ledger.recorders.delete(this);
  }
}

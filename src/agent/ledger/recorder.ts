import { LIMITS, shorten } from '../../protocol/limits.js';
import type { Captured, Lane, Note, SliceEvent } from '../../protocol/slices.js';
import type { Json } from '../../protocol/state.js';
import { getOrCreate } from '../../util/collections.js';
import { digest } from '../../util/digest.js';
import type { LaneRecord } from './channel.js';
import { attempt, type Label, type Ledger, textOf } from './ledger.js';

/** A body, or a promise of one. Null if there is none, and undefined if it cannot be had. */
export type Body = (() => unknown) | undefined;

/** One end of a call or message, while it is under way. Its functions are called only when recording. */
export interface Subject {
  readonly role: Note['role'];
  readonly channel: string;
  readonly name: Label;
  readonly lane?: LaneRecord | undefined;
  readonly ordinal?: number | undefined;
  readonly time?: number | undefined;
  readonly body?: Body;
  id?(): string | undefined;
  content?(): string | Uint8Array | undefined;
  address?(): string | undefined;
  answered?(): boolean;
  redirected?(): boolean;
  /** Nothing more will be learnt of it. */
  settled?(): boolean;
}

export interface CaptureInput {
  body: unknown;
  kind: 'request' | 'response' | 'message';
  channel: string;
  name: string;
}

export interface RecorderOptions {
  /** Rises between turns of the event loop, and never within one. */
  turn(): number;
  /** Calls back once, now or later: with the payload, or with undefined if there can be none. */
  capture:
    | ((input: CaptureInput, done: (payload: Captured | undefined) => void) => void)
    | undefined;
}

export interface Entry {
  readonly index: number;
  readonly subject: Subject;
  readonly note: Note;
  /** The events that it has had, before the first wave or since. */
  sent: boolean;
  received: boolean;
}

/** About what each takes in a control message. */
const EVENT_BYTES = 80;
const NOTE_BYTES = 250;

/** The log of one snapshot at one agent. It exists only from the first wave to the last. */
export class Recorder {
  readonly events: SliceEvent[] = [];
  readonly entries = new Map<object, Entry>();
  readonly #lanes = new Map<LaneRecord, { sent: number; received: number }>();
  /** Payloads that are still being read. */
  capturing = 0;
  /** After the third wave has come, only deliveries are of interest. */
  draining = false;
  error: string | undefined;
  #bytes = 0;

  constructor(
    private readonly ledger: Ledger,
    private readonly options: RecorderOptions,
  ) {
    for (const lane of ledger.lanes)
      this.#lanes.set(lane, { sent: lane.sent, received: lane.received });
  }

  /** Notes something that was under way at the first wave. */
  found(key: object, subject: Subject, abandoned = false): void {
    const entry = this.#entry(key, () => subject);
    this.learn(entry);
    entry.note.earlier = true;
    if (abandoned) entry.note.abandoned = true;
    if (subject.role === 'call' || subject.role === 'send') {
      entry.sent = true;
      this.#capture(entry, 'payload', subject.body);
    } else entry.received = true;
  }

  set(name: string, value: Json): void {
    if (this.draining) return;
    this.#bytes += typeof value === 'number' ? 0 : JSON.stringify(value).length;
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
    if (this.error || (type !== 'receive' && this.draining && !this.entries.has(key))) return;
    const entry = this.#entry(key, describe);
    const { role, body } = entry.subject;
    if (type !== 'fail') {
      const flag = type === 'send' ? 'sent' : 'received';
      if (entry[flag]) return;
      entry[flag] = true;
      const isReply = role === (type === 'send' ? 'serve' : 'call');
      this.#capture(entry, isReply ? 'reply' : 'payload', isReply ? reply : body);
    }
    this.learn(entry);
    this.#push({ type, note: entry.index, turn: this.options.turn(), at: this.ledger.clock.now() });
  }

  /** Ids come late and go with their connection, so each is kept from the first time it is seen. */
  learn({ subject, note }: Entry): void {
    note.id ??= attempt(() => subject.id?.());
    note.address ??= attempt(() => subject.address?.());
    if (attempt(() => subject.redirected?.())) note.redirected = true;
  }

  notes(): Note[] {
    return [...this.entries.values()].map((entry) => {
      this.learn(entry);
      return { ...entry.note };
    });
  }

  lanes(): Lane[] {
    const lanes = new Set([...this.#lanes.keys(), ...this.ledger.lanes]);
    for (const { subject } of this.entries.values()) if (subject.lane) lanes.add(subject.lane);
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
  capture(input: CaptureInput, done: (payload: Captured | undefined) => void): void {
    if (!this.options.capture || input.body === undefined) return;
    this.capturing += 1;
    this.options.capture(input, (payload) => {
      this.capturing -= 1;
      this.#bytes += JSON.stringify(payload ?? 0).length;
      this.#check();
      done(payload);
    });
  }

  #entry(key: object, describe: () => Subject): Entry {
    return getOrCreate(this.entries, key, () => {
      const subject = describe();
      const { role, channel, lane, ordinal, time } = subject;
      const content = attempt(() => subject.content?.());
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
      this.#bytes += NOTE_BYTES + note.name.length;
      this.#check();
      return { index: this.entries.size, subject, note, sent: false, received: false };
    });
  }

  #capture({ note }: Entry, field: 'payload' | 'reply', body: Body): void {
    if (!this.options.capture) return;
    const { role, channel, name } = note;
    const kind =
      field === 'reply' ? 'response' : role === 'call' || role === 'serve' ? 'request' : 'message';
    this.capture({ body: attempt(body), kind, channel, name }, (payload) => {
      note[field] = payload;
    });
  }

  #push(event: SliceEvent): void {
    this.#bytes += EVENT_BYTES;
    this.#check();
    if (!this.error) this.events.push(event);
  }

  #check(): void {
    if (this.#bytes <= LIMITS.recordingBytes) return;
    this.error ??= `recorded more than its limit of ${LIMITS.recordingBytes / 2 ** 20} MiB`;
    this.ledger.recorders.delete(this);
  }
}

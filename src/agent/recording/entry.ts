import type { Note } from '../../protocol/slices.js';
import { attempt } from '../../util/errors.js';
import type { LaneRecord } from '../ledger/channel.js';
import type { Label } from '../ledger/labels.js';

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
  readonly id?: (() => string | undefined) | undefined;
  readonly content?: (() => string | Uint8Array | undefined) | undefined;
  readonly address?: () => string | undefined;
  readonly answered?: () => boolean;
  readonly redirected?: () => boolean;
  /** Nothing more will be learnt of it. */
  settled?(): boolean;
}

const NOTE_BYTES = 250;

/** A recorder's note of a subject. */
export class Entry {
  /** Its place among the notes. It is fixed once recording has begun. */
  index = 0;
  /** The events that it has had, before the first wave or since. */
  sent = false;
  received = false;
  /** The initiator lacks the note as it is now. */
  changed = true;
  /** About what the note takes in a control message. */
  bytes: number;

  constructor(
    readonly subject: Subject,
    readonly note: Note,
  ) {
    this.bytes = NOTE_BYTES + note.name.length;
  }

  /** Ids come late and go with their connection, so each is kept from the first time it is seen. */
  learn(): void {
    const { subject, note } = this;
    if (note.id === undefined) this.amend('id', attempt(subject.id));
    if (note.time === undefined) this.amend('time', subject.time);
    if (note.address === undefined) this.amend('address', attempt(subject.address));
    if (!note.redirected && attempt(subject.redirected)) this.amend('redirected', true);
  }

  amend<K extends keyof Note>(field: K, value: Note[K]): void {
    if (value === undefined) return;
    this.note[field] = value;
    this.changed = true;
  }
}

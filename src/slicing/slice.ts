import type { Captured, Handled, Lane, Listing, Note, SliceEvent } from '../protocol/slices.js';
import type { InstanceState, InTransit } from '../protocol/snapshot.js';
import type { Json } from '../protocol/state.js';

/** One agent's part in a snapshot: its state at the first wave (cut Z), and slices A and B after it. */
export interface Slice {
  instance: string;
  service: string;
  addresses: readonly string[];
  captures: boolean;
  variables: Record<string, Json>;
  events: SliceEvent[];
  /** The number of events in slice A. */
  cutA: number;
  /** The number of events when its listings were done. No agent had stopped recording by then. */
  settled: number;
  notes: Note[];
  lanes: Lane[];
  listings: Listing[];
  /** Up to the end of slice A. */
  handled?: Handled | undefined;
}

/** For each agent, the number of its events that are included. */
export type Cut = readonly number[];

/** Positions are indices into a slice's events, or one of these. */
export const EARLIER = -1;
export const NEVER = Number.POSITIVE_INFINITY;
export const NOBODY = -1;

/** A note, with the agent that made it and the positions of its events. */
export interface End {
  agent: number;
  note: Note;
  sentAt: number;
  receivedAt: number;
  failedAt: number;
}

export interface Message {
  kind: InTransit['kind'];
  channel: string;
  name: string;
  from: number;
  sentAt: number;
  to: number;
  receivedAt: number;
  /** Once this agent's event is in the cut, the message is lost rather than in transit. */
  lost?: { agent: number; at: number } | undefined;
  /** Matched for the cut, on a lane whose messages in transit cannot be listed. */
  unlisted?: boolean | undefined;
  payload?: Captured | undefined;
  time?: number | undefined;
}

/** Something that the slices cannot tell. It is listed as `missing` if `at` holds of the cut. */
export interface Gap {
  name: string;
  reason: string;
  /** `states`: the cut itself may be inconsistent. `transit`: only what is in transit is unknown. */
  about: 'states' | 'transit';
  /** Another snapshot is likely to be free of it. */
  passing?: boolean | undefined;
  /** Default: it matters at every cut. */
  at?: ((cut: Cut) => boolean) | undefined;
}

export interface Matching {
  messages: Message[];
  gaps: Gap[];
  /** Sends that may have been received before their receiver's first wave, for all we know. */
  unclaimed: End[];
  /** A receipt in slice A has no send in sight. Without slice B it may be from the future. */
  unmatched: boolean;
}

export function isIn(cut: Cut, agent: number, position: number): boolean {
  return position < (cut[agent] ?? 0);
}

export function endsOf(slices: readonly Slice[]): End[] {
  return slices.flatMap(({ notes, events }, agent) => {
    const ends = notes.map((note): End => {
      const sends = note.role === 'call' || note.role === 'send';
      return {
        agent,
        note,
        sentAt: sends && note.earlier ? EARLIER : NEVER,
        receivedAt: !sends && note.earlier ? EARLIER : NEVER,
        failedAt: note.abandoned ? EARLIER : NEVER,
      };
    });
    events.forEach((event, position) => {
      const end = event.type === 'set' ? undefined : ends[event.note];
      if (!end) return;
      if (event.type === 'send') end.sentAt = position;
      else if (event.type === 'receive') end.receivedAt = position;
      else end.failedAt = position;
    });
    return ends;
  });
}

/** The first copy with a value. Put the receiver's first, since the sender's may have changed since. */
export function payloadOf(...copies: (Captured | undefined)[]): Captured | undefined {
  return copies.find((copy) => copy?.value !== undefined) ?? copies.find((copy) => copy);
}

/** The agent's variables after its first `length` events. */
export function instanceAt(
  { service, instance, variables, events }: Slice,
  length: number,
): InstanceState {
  const state = new Map(Object.entries(variables));
  for (let position = 0; position < length; position++) {
    const event = events[position] as SliceEvent;
    if (event.type === 'set') state.set(event.name, event.value);
  }
  return { service, instance, variables: Object.fromEntries(state) };
}

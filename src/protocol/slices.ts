import type { Json } from './state.js';

/** What the three waves of a snapshot read. */

/** What `capture` returned, which may be nothing. Absent if it could not be asked. */
export interface Captured {
  value?: Json | undefined;
}

/** One end of a call (`call`, `serve`), or of a message that has no answer (`send`, `receive`). */
export interface Note {
  role: 'call' | 'serve' | 'send' | 'receive';
  channel: string;
  name: string;
  /** Its first event came before the first wave, and it was still under way then. */
  earlier?: boolean | undefined;
  /** An identity that both ends know: a connection and ordinal, or a job's id. */
  id?: string | undefined;
  /** A hash of its content, which other messages may share. */
  hash?: string | undefined;
  lane?: string | undefined;
  /** Its number in this agent's sends or receipts on the lane, from 1. */
  ordinal?: number | undefined;
  time?: number | undefined;
  address?: string | undefined;
  /** How far a call had come when the second wave was answered. Absent if it had no id yet. */
  stage?: 'linked' | 'answered' | undefined;
  /** A call that took more than one request. */
  redirected?: boolean | undefined;
  /** A call that failed just before the first wave, and whose request may still arrive. */
  abandoned?: boolean | undefined;
  payload?: Captured | undefined;
  reply?: Captured | undefined;
}

/** Events of one `turn` of the event loop are never parted. `at` is on the agent's monotonic clock. */
export type SliceEvent = { turn: number; at: number } & (
  | { type: 'set'; name: string; value: Json }
  | { type: 'send' | 'receive' | 'fail'; note: number }
);

/** A queue or counted channel, and this agent's counts on it at the first wave. */
export interface Lane {
  lane: string;
  name: string;
  sent: number;
  received: number;
  /** As far as this agent can tell, messages arrive once each and in order. */
  ordered: boolean;
  /** No two messages have the same content. */
  distinct: boolean;
  /** It is a queue, to which anyone may send. */
  brokered?: boolean | undefined;
  consumers: number;
  /** On the wall clock: when the agent began to count, and when it counted its first message. */
  since?: number | undefined;
  firstAt?: number | undefined;
}

/** What a broker held between the second wave and the third. */
export interface Listing {
  lane: string;
  messages?: { id: string; payload?: Captured | undefined }[] | undefined;
  pending?: number | undefined;
  consumers?: number | undefined;
  error?: string | undefined;
  /** Its messages follow those of the listing before it, on the previous page. */
  continued?: boolean | undefined;
}

/** What an agent must have received before it answers the third wave. */
export interface Expected {
  requests: { id: string; address: string }[];
  replies: string[];
  lanes: { lane: string; received: number }[];
}

export type SliceQuery =
  | { phase: 'start'; limitMs: number }
  /** Ends a slice. With `last`, recording ends too. */
  | { phase: 'cut'; last: boolean }
  /** Reads the clock, and nothing else. */
  | { phase: 'ping' }
  | { phase: 'stop'; expected: Expected; timeoutMs: number }
  /** Asks for the next page of an answer. `last`: that answer is the recording's last. */
  | { phase: 'more'; last: boolean };

export function endsRecording(query: SliceQuery): boolean {
  return query.phase === 'stop' || ('last' in query && query.last);
}

/** The requests and messages that an agent was handling at any moment from the first wave on. */
export interface Handled {
  /** The least of their virtual times. */
  least?: number | undefined;
  /** The name of one that has none. */
  unstamped?: string | undefined;
}

/** One page of an agent's answer. Most answers have one. */
export interface SliceReading {
  /** The state at the first wave, in its answer alone. */
  variables?: Record<string, Json> | undefined;
  captures: boolean;
  /** The events since the last wave. */
  events: SliceEvent[];
  /** Those that are new or have changed, each with the number by which events name it. */
  notes: [index: number, note: Note][];
  /** Every lane so far, on an answer's last page. */
  lanes: Lane[];
  listings: Listing[];
  /** How many events there had been when the listings were done, those of the next slice included. */
  logged?: number | undefined;
  /** On one page of each answer: the agent's monotonic clock when its slice began or ended. */
  at?: number | undefined;
  /** On one page of an answer that ends a slice. */
  handled?: Handled | undefined;
  /** The answer goes on, in a page that a `more` wave must ask for. */
  more?: boolean | undefined;
  error?: string | undefined;
}

/** What a wave reads for predicates other than deadlock. */

export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** One locally stable part of a predicate, as much of it as an agent needs to know. */
export type Condition = { services?: string[] | undefined } & (
  | {
      kind: 'variables';
      names: string[];
      /** Lazy reading: an agent that has one of these variables at another value rules the part out. */
      until?: Record<string, Json> | undefined;
    }
  | { kind: 'idle' }
  | { kind: 'time'; clock: string; past: number }
);

export interface VariablesAnswer {
  kind: 'variables';
  values: { name: string; value: Json; dirty: boolean }[];
}

export interface QueueEntry {
  key: string;
  name: string;
  /** An older agent does not give it. */
  channel?: string | undefined;
  /** This agent's consumers, and the messages that they have in hand. */
  consumers: number;
  active: number;
  /** The broker's word, in a second wave. `pending` is absent if it gave none. */
  pending?: number | undefined;
  brokerConsumers?: number | undefined;
  /** The queue is a log, and `pending` is what this agent's consumers have yet to get. */
  retains?: boolean | undefined;
  detail?: string | undefined;
}

export interface Tally {
  channel: string;
  sent: number;
  received: number;
}

export interface UnstampedTally extends Tally {
  /** The channel has a broker, which may deliver a message more than once. */
  queued: boolean;
}

export interface IdleAnswer {
  kind: 'idle';
  dirty: boolean;
  version: number;
  /** What is under way, in words. Empty if nothing is. */
  busy: string[];
  queues: QueueEntry[];
  tallies: Tally[];
}

export interface TimeAnswer {
  kind: 'time';
  /** The flag "my clock is past k", which holds still while the clock runs on. Absent without a clock. */
  past?: boolean | undefined;
  /** Counts of the messages stamped k or less. */
  tallies: Tally[];
  /** Stamps up to here have been merged, so the tallies are right only for a k that is no smaller. */
  floor?: number | undefined;
  /**
   * In words, some of the calls and handlers under way that are stamped k or less, or not at all.
   * An older agent gives neither this nor the fields that follow.
   */
  open?: string[] | undefined;
  /** How many such calls and handlers have ended. */
  ended?: number | undefined;
  /** Counts of unstamped messages, for each counted channel, and each queued one that has had any. */
  unstamped?: UnstampedTally[] | undefined;
  queues?: QueueEntry[] | undefined;
}

/** `ruledOut`: this agent's own state says no, and it will ask for an evaluation when that changes. */
export type Answer = (VariablesAnswer | IdleAnswer | TimeAnswer) & { ruledOut: boolean };

/** Besides ports, an agent lists the broker queues and counted channels that it accounts for. */
export const QUEUE_ADDRESS = 'queue:';
export const COUNTED_ADDRESS = 'counted:';

/** Decides whether brokers hold anything but messages that are known to be for a later time. */
import type { TimeAnswer, TimeQueue } from '../protocol/state.js';
import { groupBy, sumOf } from '../util/collections.js';
import type { Heard } from './judges.js';

/** What one evaluation learnt of a queue. */
export interface QueueReading {
  key: string;
  name: string;
  channel: string;
  /** The most that the broker told any agent. Undefined if some agent got no answer. */
  pending: number | undefined;
  detail: string | undefined;
  /** `pending` leaves out what consumers have in hand. */
  omitsInHand: boolean;
  hasStranger: boolean;
  /** Messages for a later time that had been sent before the broker was asked. */
  laterSent: number;
}

function queuesByKey(heard: readonly Heard<TimeAnswer>[]): Map<string, TimeQueue[]> {
  return groupBy(
    heard.flatMap(({ answer }) => answer.queues ?? []),
    ({ key }) => key,
  );
}

/** Reads the queues that the agents in `asked` watch. Any agent may send to them or consume them. */
export function readQueues(
  first: readonly Heard<TimeAnswer>[],
  second: readonly Heard<TimeAnswer>[],
  asked: readonly Heard<TimeAnswer>[],
): QueueReading[] {
  const [before, after] = [queuesByKey(first), queuesByKey(second)];
  return [...queuesByKey(asked)].map(([key, entries]) => {
    const { name, channel } = entries[0] as TimeQueue;
    const unanswered = entries.find(({ pending }) => pending === undefined);
    const consumers = sumOf(after.get(key) ?? [], (entry) => entry.consumers);
    return {
      key,
      name,
      channel,
      pending: unanswered ? undefined : Math.max(...entries.map(({ pending = 0 }) => pending)),
      detail: unanswered?.detail,
      omitsInHand: entries.some(({ brokerConsumers }) => brokerConsumers !== undefined),
      hasStranger: entries.some(({ brokerConsumers = 0 }) => brokerConsumers > consumers),
      laterSent: sumOf(before.get(key) ?? [], ({ later }) => later.sent),
    };
  });
}

/**
 * A broker counts its messages and does not show their times. So each that it holds must be one that
 * was sent for a later time before it was asked, and that had not been taken by `since`. The reasons
 * are proof only if `since` was read after every broker had answered.
 */
export function queueReasons(
  readings: readonly QueueReading[],
  since: readonly Heard<TimeAnswer>[],
  past: number,
): string[] {
  const now = queuesByKey(since);
  return readings.flatMap(({ key, name, pending, detail, omitsInHand, hasStranger, laterSent }) => {
    const queue = `queue "${name}"`;
    if (pending === undefined) return `${queue} could not be counted (${detail ?? 'not asked'})`;
    if (hasStranger) return `${queue} has a consumer without an agent, which may hold a message`;
    if (pending === 0) return [];
    const entries = now.get(key) ?? [];
    const taken = sumOf(entries, ({ later }) => later.received + (omitsInHand ? later.inHand : 0));
    if (sumOf(entries, ({ unstamped }) => unstamped.sent - unstamped.received) > 0)
      return `${queue} has a message with no time`;
    if (pending <= laterSent - taken) return [];
    return `${queue} has a message that is not known to have a time past ${past}`;
  });
}

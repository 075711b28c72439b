import { type Cut, isIn, type Message, type Slice } from './slice.js';

type Events = Pick<Slice, 'events'>;

/** For each agent and position, the index of the message sent or received there, or -1. */
function indexBy(
  slices: readonly Events[],
  messages: readonly Message[],
  agent: 'from' | 'to',
  position: 'sentAt' | 'receivedAt',
): Int32Array[] {
  const index = slices.map(({ events }) => new Int32Array(events.length).fill(-1));
  messages.forEach((message, number) => {
    const row = index[message[agent]];
    if (row && message[position] >= 0 && message[position] < row.length)
      row[message[position]] = number;
  });
  return index;
}

export function isOrphan(cut: Cut, { from, sentAt, to, receivedAt }: Message): boolean {
  return isIn(cut, to, receivedAt) && !isIn(cut, from, sentAt);
}

/**
 * The largest consistent cut within `limit`. Drop each receipt whose send is not included, with the
 * rest of its turn and all after it, and look again at the sends that went with them. Each event is
 * dropped at most once, so the work is linear.
 */
export function latestCut(
  slices: readonly Events[],
  messages: readonly Message[],
  limit: Cut,
): Cut {
  const cut = [...limit];
  const sends = indexBy(slices, messages, 'from', 'sentAt');
  const suspects = messages.filter((message) => isOrphan(cut, message));
  for (let message = suspects.pop(); message; message = suspects.pop()) {
    const { to, receivedAt } = message;
    if (receivedAt < 0 || !isIn(cut, to, receivedAt)) continue;
    const { events } = slices[to] as Events;
    let length = receivedAt;
    while (length > 0 && events[length - 1]?.turn === events[receivedAt]?.turn) length--;
    for (let position = length; position < (cut[to] as number); position++) {
      const dropped = messages[sends[to]?.[position] ?? -1];
      if (dropped) suspects.push(dropped);
    }
    cut[to] = length;
  }
  return cut;
}

/**
 * The smallest consistent cut that includes the first wave and the `required` events. Add the send of
 * each included receipt, with the rest of its turn, and look again at the receipts that came with it.
 */
export function earliestCut(
  slices: readonly Events[],
  messages: readonly Message[],
  required: readonly { from: number; sentAt: number }[],
): Cut {
  const cut = slices.map(() => 0);
  const receipts = indexBy(slices, messages, 'to', 'receivedAt');
  const needed = required.concat(messages.filter((message) => message.receivedAt < 0));
  for (let send = needed.pop(); send; send = needed.pop()) {
    const { from, sentAt } = send;
    const events = slices[from]?.events;
    if (!events || isIn(cut, from, sentAt) || sentAt >= events.length) continue;
    let length = sentAt + 1;
    while (events[length] && events[length]?.turn === events[sentAt]?.turn) length++;
    for (let position = cut[from] as number; position < length; position++) {
      const added = messages[receipts[from]?.[position] ?? -1];
      if (added) needed.push(added);
    }
    cut[from] = length;
  }
  return cut;
}

export function isInTransit(cut: Cut, { from, sentAt, to, receivedAt, lost }: Message): boolean {
  if (!isIn(cut, from, sentAt) || isIn(cut, to, receivedAt)) return false;
  return !lost || !isIn(cut, lost.agent, lost.at);
}

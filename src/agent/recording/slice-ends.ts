/** What an agent waits for before it ends a slice. */
import type { Expected, Listing } from '../../protocol/slices.js';
import type { Clock } from '../../util/clock.js';
import { attempt } from '../../util/errors.js';
import type { QueueCounts, QueueListing } from '../api/option-types.js';
import type { QueueRecord } from '../ledger/channel.js';
import type { Ledger } from '../ledger/ledger.js';
import type { Entry } from './entry.js';
import type { Recorder } from './recorder.js';
import type { Steps } from './slice-pages.js';

type Found = Partial<QueueCounts & QueueListing>;

const POLL_MS = 1;
/** A request or an acknowledgement that is on its way takes no longer than this. */
const FLIGHT_MS = 250;

function* until(clock: Clock, ready: () => boolean, deadline: number): Steps {
  while (!ready() && clock.now() < deadline) yield POLL_MS;
}

/** Lets sends land. Returns the lanes on which some have not. */
function* land(clock: Clock, sends: readonly Entry[]): Steps<Set<string | undefined>> {
  const deadline = clock.now() + FLIGHT_MS;
  const late = new Set<string | undefined>();
  for (const { subject, note } of sends) {
    const isLanded = (): boolean => subject.settled?.() !== false;
    yield* until(clock, isLanded, deadline);
    if (!isLanded()) late.add(note.lane);
    yield;
  }
  return late;
}

function* listingOf(recorder: Recorder, queue: QueueRecord, found: Found): Steps<Listing> {
  const { messages: listed, pending, consumers } = found;
  const messages: Listing['messages'] = listed && [];
  for (const { id, body } of listed ?? []) {
    const message: NonNullable<Listing['messages']>[number] = { id };
    const input = { body, kind: 'message', channel: queue.channel, name: queue.name } as const;
    recorder.capture(input, (payload) => {
      message.payload = payload;
    });
    messages?.push(message);
    yield;
  }
  return { lane: queue.key, messages, pending, consumers };
}

/** Ends slice A: lets its sends land, lists the queues, and notes how far each call has come. */
export function* settle(ledger: Ledger, recorder: Recorder): Steps<Listing[]> {
  const { clock } = ledger;
  const sends: Entry[] = [];
  const calls: Entry[] = [];
  for (const entry of recorder.entries.slice()) {
    if (entry.subject.role === 'send') sends.push(entry);
    else if (entry.subject.role === 'call') calls.push(entry);
    yield;
  }
  // A response may be waiting in the same turn's input as the wave, so calls get one more turn.
  if (calls.some(({ received }) => !received)) yield 0;
  const late = yield* land(clock, sends);

  const queues = [...ledger.queues];
  const answers = new Map<QueueRecord, Found | string>();
  const deadline = clock.now() + 2 * FLIGHT_MS;
  for (const queue of queues) queue.broker.list((found) => answers.set(queue, found));
  yield* until(clock, () => answers.size === queues.length, deadline);
  const listings: Listing[] = [];
  for (const queue of queues) {
    const found = answers.get(queue) ?? 'no answer';
    const listing =
      typeof found === 'string'
        ? { lane: queue.key, error: found }
        : yield* listingOf(recorder, queue, found);
    listings.push(late.has(queue.key) ? { ...listing, error: 'a send is still pending' } : listing);
  }
  yield* until(clock, () => recorder.capturing === 0, deadline);

  for (const entry of calls) {
    entry.learn();
    if (entry.note.id !== undefined) {
      const answered = entry.received || attempt(entry.subject.answered);
      entry.amend('stage', answered ? 'answered' : 'linked');
    }
    yield;
  }
  return listings;
}

/** Waits until no call lacks its id or its expected reply, and each expected request has arrived. */
function* arrive(
  clock: Clock,
  recorder: Recorder,
  requests: Set<string>,
  replies: ReadonlySet<string>,
  deadline: number,
): Steps {
  const open = new Set<Entry>();
  let unread = 0;
  for (;;) {
    for (const known = recorder.entries.length; unread < known; yield)
      open.add(recorder.entries[unread++] as Entry);
    let waiting = false;
    for (const entry of open) {
      const { subject, note, received } = entry;
      entry.learn();
      const busy = subject.settled?.() === false;
      if (subject.role === 'serve' && received) requests.delete(note.id ?? '');
      if (busy && (note.id === undefined || replies.has(note.id))) waiting = true;
      else if (subject.role !== 'serve' || received) open.delete(entry);
      yield;
    }
    waiting ||= recorder.capturing > 0 || requests.size > 0;
    if (!waiting || clock.now() >= deadline) return;
    yield POLL_MS;
  }
}

/** Ends slice B, once what was sent in slice A has been delivered or has had its time. */
export function* drain(
  ledger: Ledger,
  recorder: Recorder,
  expected: Expected,
  timeoutMs: number,
): Steps {
  const { clock } = ledger;
  const begunAt = clock.now();
  const requests = new Set(expected.requests.map(({ id }) => id));
  const flightEnd = begunAt + Math.min(FLIGHT_MS, timeoutMs);
  yield* arrive(clock, recorder, requests, new Set(expected.replies), flightEnd);
  const lanes = expected.lanes.flatMap(({ lane, received }) =>
    [...ledger.lanes]
      .filter((own) => own.key === lane && own.consumers + own.received > 0)
      .map((own) => () => own.received >= received),
  );
  const isOver = (): boolean =>
    recorder.error !== undefined || lanes.every((delivered) => delivered());
  yield* until(clock, isOver, begunAt + timeoutMs);
}

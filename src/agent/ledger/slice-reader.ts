import { LIMITS } from '../../protocol/limits.js';
import type { Expected, Listing, SliceQuery, SliceReading } from '../../protocol/slices.js';
import type { Cancel } from '../../util/clock.js';
import type { QueueRecord } from './channel.js';
import { attempt, type Ledger } from './ledger.js';
import { type Entry, Recorder, type RecorderOptions } from './recorder.js';

export interface SliceOptions extends RecorderOptions {
  /** Tells a new recorder of the calls and messages that are under way. */
  survey(recorder: Recorder): void;
  listensOn(address: string): boolean;
}

interface Recording {
  recorder: Recorder;
  /** How many of its events have been reported. */
  reported: number;
  cuts: number;
  cancelExpiry: Cancel;
}

const POLL_MS = 1;
/** A request or an acknowledgement that is on its way takes no longer than this. */
const FLIGHT_MS = 250;

/** An agent's half of three-phase slicing, for one initiator. */
export class SliceReader {
  readonly #recordings = new Map<string, Recording>();

  constructor(
    private readonly ledger: Ledger,
    private readonly options: SliceOptions,
  ) {}

  read(watch: string, query: SliceQuery, done: (reading: SliceReading) => void): void {
    const { ledger } = this;
    const reading: SliceReading = {
      captures: this.options.capture !== undefined,
      events: [],
      notes: [],
      lanes: [],
      listings: [],
      logged: 0,
      at: ledger.clock.now(),
    };
    if (query.phase === 'start') {
      done({ ...reading, ...this.#start(watch, query.limitMs) });
      return;
    }
    const recording = this.#recordings.get(watch);
    if (!recording) {
      done({ ...reading, error: 'had stopped recording, as the wave came too late' });
      return;
    }
    const { recorder } = recording;
    const answer = (end: number, listings: Listing[] = []): void => {
      const { error, events } = recorder;
      if (error) done({ ...reading, error });
      else {
        const [notes, lanes, logged] = [recorder.notes(), recorder.lanes(), events.length];
        done({
          ...reading,
          events: events.slice(recording.reported, end),
          notes,
          lanes,
          listings,
          logged,
        });
      }
      recording.reported = end;
    };
    const end = recorder.events.length;
    if (query.phase === 'ping') done({ ...reading, error: recorder.error });
    else if (query.phase === 'stop') {
      this.#drain(recorder, query.expected, query.timeoutMs, () => {
        this.forget(watch);
        answer(recorder.events.length);
      });
    } else if (query.last) {
      this.forget(watch);
      answer(end);
    } else if (++recording.cuts > 1) answer(end);
    else this.#settle(recorder, (listings) => answer(end, listings));
  }

  forget(watch: string): void {
    const recording = this.#recordings.get(watch);
    if (!recording) return;
    this.#recordings.delete(watch);
    this.ledger.recorders.delete(recording.recorder);
    recording.cancelExpiry();
  }

  close(): void {
    for (const watch of this.#recordings.keys()) this.forget(watch);
  }

  #start(watch: string, limitMs: number): Partial<SliceReading> {
    const { ledger } = this;
    if (this.#recordings.size >= LIMITS.recordings) {
      return { error: `is already in ${LIMITS.recordings} snapshots, which is its limit` };
    }
    const recorder = new Recorder(ledger, this.options);
    ledger.recorders.add(recorder);
    this.options.survey(recorder);
    const cancelExpiry = ledger.clock.after(limitMs, () => this.forget(watch));
    this.#recordings.set(watch, { recorder, reported: 0, cuts: 0, cancelExpiry });
    return {
      variables: Object.fromEntries([...ledger.variables].map(([name, v]) => [name, v.value])),
    };
  }

  #until(ready: () => boolean, limitMs: number, then: () => void): void {
    const { clock } = this.ledger;
    const deadline = clock.now() + limitMs;
    const poll = (): void => {
      if (ready() || clock.now() >= deadline) then();
      else clock.after(POLL_MS, poll);
    };
    poll();
  }

  /** Ends slice A: lets its sends land, lists the queues, and notes how far each call has come. */
  #settle(recorder: Recorder, done: (listings: Listing[]) => void): void {
    const entries = [...recorder.entries.values()];
    const landing = entries.filter(({ subject }) => subject.role === 'send');
    const isLanded = ({ subject }: Entry): boolean => subject.settled?.() !== false;
    const listings: Listing[] = [];
    const finish = (): void => {
      for (const entry of entries) {
        const { subject, note } = entry;
        recorder.learn(entry);
        if (subject.role !== 'call' || note.id === undefined) continue;
        note.stage = entry.received || attempt(() => subject.answered?.()) ? 'answered' : 'linked';
      }
      done(listings);
    };
    const list = (): void => {
      const late = new Set(
        landing.filter((entry) => !isLanded(entry)).map(({ note }) => note.lane),
      );
      const queues = [...this.ledger.queues];
      for (const queue of queues) {
        this.#list(recorder, queue, (listing) => {
          listings.push(
            late.has(queue.key) ? { ...listing, error: 'a send is still pending' } : listing,
          );
        });
      }
      this.#until(
        () => listings.length === queues.length && recorder.capturing === 0,
        2 * FLIGHT_MS,
        () => {
          for (const { key } of queues) {
            if (!listings.some(({ lane }) => lane === key))
              listings.push({ lane: key, error: 'no answer' });
          }
          finish();
        },
      );
    };
    // A response may be waiting in the same turn's input as the wave, so calls get one more turn.
    const hasCalls = entries.some(({ subject, received }) => subject.role === 'call' && !received);
    const start = (): void => this.#until(() => landing.every(isLanded), FLIGHT_MS, list);
    if (hasCalls) this.ledger.clock.after(0, start);
    else start();
  }

  #list(recorder: Recorder, queue: QueueRecord, done: (listing: Listing) => void): void {
    queue.broker.list((found) => {
      if (typeof found === 'string') {
        done({ lane: queue.key, error: found });
        return;
      }
      const messages = found.messages?.map(({ id, body }) => {
        const message: NonNullable<Listing['messages']>[number] = { id };
        recorder.capture(
          { body, kind: 'message', channel: queue.channel, name: queue.name },
          (payload) => {
            message.payload = payload;
          },
        );
        return message;
      });
      done({ lane: queue.key, messages, pending: found.pending, consumers: found.consumers });
    });
  }

  /** Ends slice B, once what was sent in slice A has been delivered or has had its time. */
  #drain(recorder: Recorder, expected: Expected, timeoutMs: number, done: () => void): void {
    recorder.draining = true;
    const requests = new Set(
      expected.requests.filter((r) => this.options.listensOn(r.address)).map((r) => r.id),
    );
    const replies = new Set(this.options.capture ? expected.replies : []);
    let unread = 0;
    const open = new Set<Entry>();
    const inFlight = (): boolean => {
      for (const entry of [...recorder.entries.values()].slice(unread)) open.add(entry);
      unread = recorder.entries.size;
      let waiting = recorder.capturing > 0;
      for (const entry of open) {
        const { subject, note, received } = entry;
        recorder.learn(entry);
        const busy = subject.settled?.() === false;
        if (subject.role === 'serve' && received) requests.delete(note.id ?? '');
        if (busy && (note.id === undefined || replies.has(note.id))) waiting = true;
        else if (subject.role !== 'serve' || received) open.delete(entry);
      }
      return waiting || requests.size > 0;
    };
    const lanes = expected.lanes.flatMap(({ lane, received }) =>
      [...this.ledger.lanes]
        .filter((own) => own.key === lane && own.consumers + own.received > 0)
        .map((own) => () => own.received >= received),
    );
    const isDelivered = (): boolean => lanes.every((delivered) => delivered());
    const { clock } = this.ledger;
    const deadline = clock.now() + timeoutMs;
    this.#until(
      () => !inFlight(),
      Math.min(FLIGHT_MS, timeoutMs),
      () =>
        this.#until(
          () => isDelivered() || recorder.error !== undefined,
          deadline - clock.now(),
          done,
        ),
    );
  }
}

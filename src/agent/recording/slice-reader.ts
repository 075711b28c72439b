import { LIMITS } from '../../protocol/limits.js';
import type { SliceQuery, SliceReading } from '../../protocol/slices.js';
import type { Json } from '../../protocol/state.js';
import type { Cancel } from '../../util/clock.js';
import type { Ledger } from '../ledger/ledger.js';
import type { ReaderHost } from '../readers/host.js';
import { Recorder } from './recorder.js';
import { drain, settle } from './slice-ends.js';
import { emptyPage, Pages, type Steps } from './slice-pages.js';

interface Recording {
  readonly watch: string;
  readonly recorder: Recorder;
  readonly pages: Pages;
  readonly cancelExpiry: Cancel;
  cuts: number;
  /** What is left of the answer that is being given. */
  answer: Steps | undefined;
}

const TOO_LATE = 'had stopped recording, as the wave came too late';

/**
 * An agent's half of three-phase slicing, for one initiator. A slice begins and ends in one step. All
 * else is paced, and an answer that is large or slow goes in pages, each asked for by a wave.
 */
export class SliceReader {
  readonly #recordings = new Map<string, Recording>();
  readonly #captures: boolean;

  constructor(
    private readonly ledger: Ledger,
    private readonly host: ReaderHost,
  ) {
    this.#captures = host.capture !== undefined;
  }

  read(watch: string, query: SliceQuery, done: (reading: SliceReading) => void): void {
    if (query.phase === 'start') {
      if (this.#recordings.size >= LIMITS.recordings) {
        done(this.#refusal(`is already in ${LIMITS.recordings} snapshots, which is its limit`));
        return;
      }
      this.#open(watch, query.limitMs);
    }
    const recording = this.#recordings.get(watch);
    if (!recording || (query.phase === 'more' && !recording.answer)) {
      done(this.#refusal(TOO_LATE));
      return;
    }
    if (query.phase !== 'more') recording.answer = this.#answer(recording, query);
    this.#work(recording, recording.answer as Steps, done);
  }

  forget(watch: string): void {
    const recording = this.#recordings.get(watch);
    if (!recording) return;
    this.#recordings.delete(watch);
    this.ledger.recorders.delete(recording.recorder);
    recording.answer = undefined;
    recording.cancelExpiry();
  }

  close(): void {
    for (const watch of this.#recordings.keys()) this.forget(watch);
  }

  #refusal(error: string): SliceReading {
    return { ...emptyPage(this.#captures), error };
  }

  #open(watch: string, limitMs: number): void {
    const { ledger, host } = this;
    this.forget(watch);
    const recorder = new Recorder(ledger, host);
    ledger.recorders.add(recorder);
    this.#recordings.set(watch, {
      watch,
      recorder,
      pages: new Pages(recorder, this.#captures, host.settings.pageBytes ?? LIMITS.pageBytes),
      cancelExpiry: ledger.clock.after(limitMs, () => this.forget(watch)),
      cuts: 0,
      answer: undefined,
    });
  }

  /** Goes on with an answer until it has a page to give. */
  #work(recording: Recording, answer: Steps, done: (reading: SliceReading) => void): void {
    const { recorder, pages } = recording;
    let last: ReturnType<Steps['next']> | undefined;
    const step = (): boolean => {
      last = recording.answer === answer && !recorder.error ? answer.next() : undefined;
      return last?.done === false && last.value === undefined;
    };
    this.host.pace(step, () => {
      if (!last || recorder.error) {
        if (recorder.error) this.forget(recording.watch);
        done(this.#refusal(recorder.error ?? TOO_LATE));
      } else if (last.done) {
        recording.answer = undefined;
        if (recorder.closed) this.forget(recording.watch);
        done(pages.turn(false));
      } else if (typeof last.value === 'number') {
        this.ledger.clock.after(last.value, () => this.#work(recording, answer, done));
      } else done(last.value ?? pages.turn(true));
    });
  }

  *#answer(recording: Recording, query: Exclude<SliceQuery, { phase: 'more' }>): Steps {
    const { ledger, host } = this;
    const { recorder, pages } = recording;
    if (query.phase === 'start') {
      yield* host.survey(recorder);
      recorder.begin();
    }
    pages.page.at = ledger.clock.now();
    if (query.phase === 'start') {
      const state = [...ledger.variables.values()].map((v): [string, Json] => [v.name, v.value]);
      yield* pages.variables(state);
    } else if (query.phase === 'cut') {
      const end = recorder.events.length;
      recorder.closed = query.last;
      pages.page.handled = { ...recorder.handled };
      const listings = ++recording.cuts === 1 && !query.last ? yield* settle(ledger, recorder) : [];
      pages.page.logged = recorder.events.length;
      for (const listing of listings) yield* pages.listing(listing);
      yield* pages.log(end);
    } else if (query.phase === 'stop') {
      recorder.draining = true;
      const expected = {
        lanes: query.expected.lanes,
        requests: query.expected.requests.filter(({ address }) => host.listensOn(address)),
        replies: this.#captures ? query.expected.replies : [],
      };
      yield* drain(ledger, recorder, expected, query.timeoutMs);
      recorder.closed = true;
      yield* pages.log(recorder.events.length);
    }
  }
}

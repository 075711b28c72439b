import type { Roster } from '../detection/waves/roster.js';
import type { WaveResult, Waves } from '../detection/waves/waves.js';
import { LIMITS } from '../protocol/limits.js';
import type { Report } from '../protocol/messages.js';
import { endsRecording, type SliceQuery, type SliceReading } from '../protocol/slices.js';
import type { Missing } from '../protocol/snapshot.js';
import type { Cancel, Clock } from '../util/clock.js';
import { getOrCreate } from '../util/collections.js';
import type { RoundTrip } from './clock-bounds.js';
import type { Slice } from './slice.js';
import { expectedAfter } from './solve.js';

/** One recording, at the initiator: sends its waves in turn, and joins each agent's answers into a slice. */
export class SliceWaves {
  /** By instance. They bound each agent's clock. */
  readonly trips = new Map<string, RoundTrip[]>();
  readonly #slices = new Map<string, Slice>();
  readonly #dropped: Missing[] = [];
  #lastWave: number | undefined;
  #cuts = 0;
  #cancelled = false;
  #cancelPause: Cancel | undefined;

  constructor(
    private readonly watch: string,
    private readonly waves: Waves,
    private readonly roster: Roster,
    readonly clock: Clock,
    private readonly failed: (error: Error) => void,
  ) {}

  get slices(): Slice[] {
    return [...this.#slices.values()];
  }

  /** Every agent that is, or may be, alive and is not in the slices. */
  get absent(): Missing[] {
    const { members, settled } = this.roster;
    const listed = new Set(this.#dropped.map(({ reason }) => reason));
    const others = [...members.values(), ...this.roster.expected()]
      .filter(({ instance }) => !this.#slices.has(instance))
      .map(({ service, instance }) => silence(service, instance))
      .filter(({ reason }) => !listed.has(reason));
    if (!settled)
      others.push({ kind: 'agent', name: 'any', reason: 'the coordinator has just started' });
    return [...this.#dropped, ...others];
  }

  /** Calls back when every agent's answer is whole. `patienceMs` is how much longer than usual one may take. */
  send(slice: SliceQuery, patienceMs: number, done: () => void): void {
    const endsA = slice.phase === 'cut' && ++this.#cuts === 1;
    const ask = (query: SliceQuery, targets: string[] | undefined, page: number): void => {
      const plan = { watch: this.watch, follows: this.#lastWave, targets, patienceMs };
      this.waves.start({ ...plan, query: { slice: query } }, (wave) => {
        if (this.#cancelled) return;
        this.#lastWave = wave.id;
        const fault = this.#hear(wave, targets ?? [], endsA);
        const unfinished = wave.reports.filter((report) => report.slice?.more);
        if (fault) this.failed(new Error(fault));
        else if (!unfinished[0]) done();
        else if (page === LIMITS.pages) {
          this.failed(new Error(`${unfinished[0].service} has over ${page} pages to send`));
        } else {
          const next = unfinished.map((report) => report.instance);
          ask({ phase: 'more', last: endsRecording(slice) }, next, page + 1);
        }
      });
    };
    ask(slice, slice.phase === 'start' ? undefined : [...this.#slices.keys()], 1);
  }

  /** The last wave. Each agent waits up to `timeoutMs` for what was sent to it before the cut. */
  stop(timeoutMs: number, patienceMs: number, done: () => void): void {
    const expected = expectedAfter(this.slices);
    this.send({ phase: 'stop', expected, timeoutMs }, timeoutMs + patienceMs, done);
  }

  pause(delayMs: number, then: () => void): void {
    this.#cancelPause = this.clock.after(Math.max(0, delayMs), then);
  }

  cancel(): void {
    this.#cancelPause?.();
    this.#cancelled = true;
  }

  /** Takes in one wave's pages. Returns what is wrong, if the recording cannot go on. */
  #hear(
    { reports, askedAt, heardAt }: WaveResult,
    asked: string[],
    endsA: boolean,
  ): string | undefined {
    const silent = new Set(asked);
    for (const report of reports) {
      const { instance, service, slice: page } = report;
      if (!page) continue;
      if (page.error) return `${service} ${page.error}`;
      silent.delete(instance);
      const slice = this.#sliceOf(report, page);
      if (!append(slice, page, endsA)) return `${service} sent its notes out of order`;
      if (page.at === undefined) continue;
      const trip = { askedAt, at: page.at, heardAt: heardAt.get(instance) as number };
      getOrCreate(this.trips, instance, () => []).push(trip);
    }
    for (const instance of silent) {
      this.#dropped.push(silence((this.#slices.get(instance) as Slice).service, instance));
      this.#slices.delete(instance);
    }
    return undefined;
  }

  #sliceOf({ instance, service }: Report, { captures }: SliceReading): Slice {
    const slice = getOrCreate(this.#slices, instance, () => ({
      instance,
      service,
      addresses: [],
      captures,
      variables: {},
      cutA: 0,
      settled: 0,
      events: [],
      notes: [],
      lanes: [],
      listings: [],
    }));
    slice.addresses = this.roster.members.get(instance)?.addresses ?? slice.addresses;
    return slice;
  }
}

/** Returns false if the page skips a note. */
function append(slice: Slice, page: SliceReading, endsA: boolean): boolean {
  if (page.variables) slice.variables = { ...slice.variables, ...page.variables };
  for (const event of page.events) slice.events.push(event);
  for (const [index, note] of page.notes) {
    if (index > slice.notes.length) return false;
    slice.notes[index] = note;
  }
  if (page.lanes.length > 0) slice.lanes = page.lanes;
  if (!endsA) return true;
  slice.handled = page.handled ?? slice.handled;
  slice.cutA = slice.events.length;
  slice.settled = page.logged ?? slice.settled;
  for (const listing of page.listings) {
    const last = slice.listings.at(-1);
    if (last?.lane !== listing.lane || !listing.continued) slice.listings.push(listing);
    else last.messages = last.messages?.concat(listing.messages ?? []);
  }
  return true;
}

function silence(service: string, instance: string): Missing {
  return { kind: 'agent', name: service, reason: `instance ${instance} did not answer every wave` };
}

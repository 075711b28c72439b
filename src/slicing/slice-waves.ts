import type { Roster } from '../detection/roster.js';
import type { Waves } from '../detection/waves.js';
import type { Report } from '../protocol/messages.js';
import type { SliceQuery } from '../protocol/slices.js';
import type { Missing } from '../protocol/snapshot.js';
import type { Cancel, Clock } from '../util/clock.js';
import { getOrCreate } from '../util/collections.js';
import type { RoundTrip } from './clock-bounds.js';
import type { Slice } from './slice.js';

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
    const fresh: Missing = {
      kind: 'agent',
      name: 'any',
      reason: 'the coordinator has just started',
    };
    return [...this.#dropped, ...others, ...(settled ? [] : [fresh])];
  }

  /** `patienceMs` is how much longer than usual an agent may take. */
  send(slice: SliceQuery, patienceMs: number, done: (reports: Report[]) => void): void {
    const first = slice.phase === 'start';
    const plan = {
      watch: this.watch,
      follows: this.#lastWave,
      query: { slice },
      targets: first ? undefined : [...this.#slices.keys()],
      patienceMs,
    };
    this.waves.start(plan, ({ id, reports, askedAt, heardAt }) => {
      if (this.#cancelled) return;
      this.#lastWave = id;
      const faulty = reports.find((report) => report.slice?.error);
      if (faulty) {
        this.failed(new Error(`${faulty.service} ${faulty.slice?.error}`));
        return;
      }
      const answered = new Set(
        reports.filter((report) => report.slice).map((report) => report.instance),
      );
      for (const { service, instance } of this.slices) {
        if (!answered.has(instance) && this.#slices.delete(instance))
          this.#dropped.push(silence(service, instance));
      }
      if (slice.phase === 'cut') this.#cuts += 1;
      for (const report of reports) {
        if (!report.slice) continue;
        const trip = {
          askedAt,
          at: report.slice.at,
          heardAt: heardAt.get(report.instance) as number,
        };
        getOrCreate(this.trips, report.instance, () => []).push(trip);
        if (slice.phase !== 'ping') this.#add(report, slice.phase === 'cut' && this.#cuts === 1);
      }
      done(reports);
    });
  }

  pause(clock: Clock, delayMs: number, then: () => void): void {
    this.#cancelPause = clock.after(Math.max(0, delayMs), then);
  }

  cancel(): void {
    this.#cancelPause?.();
    this.#cancelled = true;
  }

  #add({ instance, service, slice: reading }: Report, endsA: boolean): void {
    if (!reading) return;
    const { variables = {}, captures, events, notes, lanes, listings, logged } = reading;
    const addresses = this.roster.members.get(instance)?.addresses ?? [];
    const slice: Omit<Slice, 'addresses' | 'notes' | 'lanes'> = this.#slices.get(instance) ?? {
      instance,
      service,
      captures,
      variables,
      cutA: 0,
      settled: 0,
      events: [],
      listings,
    };
    this.#slices.set(instance, {
      ...slice,
      addresses,
      notes,
      lanes,
      events: slice.events.concat(events),
      ...(endsA && { cutA: events.length, settled: logged, listings }),
    });
  }
}

function silence(service: string, instance: string): Missing {
  return { kind: 'agent', name: service, reason: `instance ${instance} did not answer every wave` };
}

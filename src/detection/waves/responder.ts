import { encodeWithin, LIMITS } from '../../protocol/limits.js';
import {
  DEADLOCK_WATCH,
  type Reading,
  type Reply,
  type Report,
  type Request,
  type Unwatch,
  type Wave,
} from '../../protocol/messages.js';
import { endsRecording } from '../../protocol/slices.js';
import { getOrCreate, trim } from '../../util/collections.js';
import { hops } from './topology.js';

/** An agent's state, as one initiator reads it. */
export interface Source {
  /**
   * Reads in one step, now or later. Entries changed after version `since` are dirty, and all are if
   * it is undefined. `version` is the state's version at that step.
   */
  read(wave: Wave, since: number | undefined, done: ReadDone): void;
  forget(watch: string): void;
  /** The keys of some calls that the holders of contended resources wait for. */
  leads?(): string[] | undefined;
}
export type ReadDone = (reading: Reading, version: number) => void;

/** `to` is an instance, or undefined for the initiator. */
export type Send = (to: string | undefined, message: Wave | Reply | Request) => void;

interface WatchState {
  status: 'idle' | 'asked' | 'serving';
  pending: boolean;
  latestWave: number;
  /** The latest first wave, and the version that it read. Entries changed since then are dirty. */
  mark?: { wave: number; version: number };
}

interface Gathering {
  parent: string | undefined;
  outstanding: number;
  reports: Report[];
}

/** The most tree waves to keep waiting for their children. They pile up only if a child has died. */
const GATHERINGS_MAX = 256;

/** Fewer tasks and resources than this are not worth measuring. */
const SMALL_READING = 500;
const ENVELOPE_BYTES = 1024;

/** Whether the report fits in a message. If not, it is left out and its agent counts as unknown. */
function fits(report: Report): boolean {
  const { waits, answers } = report;
  const entries = waits ? waits.tasks.length + waits.resources.length + waits.claims.length : 0;
  // A slice comes in pages, which are small.
  if (!answers && entries < SMALL_READING) return true;
  return encodeWithin(report, LIMITS.messageBytes - ENVELOPE_BYTES) !== undefined;
}

/** An agent's half of waves and of BoundedLSPD, towards one initiator. */
export class Responder {
  readonly #watches = new Map<string, WatchState>();
  readonly #gatherings = new Map<number, Gathering>();

  constructor(
    private readonly identity: { instance: string; service: string },
    private readonly source: Source,
    private readonly send: Send,
  ) {}

  /**
   * Asks for an evaluation, or notes that another is needed after the one under way. The request goes
   * straight to the initiator, whatever the topology, so a dead parent cannot swallow it.
   */
  relevant(watch: string = DEADLOCK_WATCH): void {
    const state = this.#state(watch);
    state.pending = state.status !== 'idle';
    if (state.pending) return;
    state.status = 'asked';
    const keys = watch === DEADLOCK_WATCH ? this.source.leads?.() : undefined;
    this.send(undefined, { type: 'request', watch, keys });
  }

  receive(from: string | undefined, message: Wave | Reply | Unwatch): void {
    if (message.type === 'wave') this.#wave(from, message);
    else if (message.type === 'reply') this.#gather(message.id, message.reports);
    else {
      this.#watches.delete(message.watch);
      this.source.forget(message.watch);
    }
  }

  #state(watch: string): WatchState {
    return getOrCreate(this.#watches, watch, () => ({
      status: 'idle',
      pending: false,
      latestWave: 0,
    }));
  }

  #wave(from: string | undefined, wave: Wave): void {
    const state = this.#state(wave.watch);
    // A later wave has overtaken this one, so the initiator has given up on it.
    if (wave.id <= state.latestWave) return;
    state.latestWave = wave.id;
    // A snapshot that was given up in mid-wave leaves its state behind.
    if (this.#watches.size > LIMITS.watches)
      trim(this.#watches, 2 * LIMITS.watches, DEADLOCK_WATCH);
    const { route } = wave;
    const children = route?.topology === 'tree' ? hops('tree', route.instances, wave) : [];
    if (children.length > 0) {
      this.#gatherings.set(wave.id, {
        parent: from,
        outstanding: children.length + 1,
        reports: [],
      });
      trim(this.#gatherings, GATHERINGS_MAX);
      for (const [child, hop] of children) this.send(child, hop);
    }
    const isFirst = wave.follows === undefined;
    const since = !isFirst && state.mark?.wave === wave.follows ? state.mark?.version : undefined;
    this.source.read(wave, since, (reading, version) => {
      if (state.latestWave === wave.id) {
        if (isFirst) this.#served(state, wave.id, version);
        else if (state.status === 'serving') this.#finished(state, wave.watch);
      }
      const { slice } = wave.query;
      if (slice && endsRecording(slice)) this.#watches.delete(wave.watch);
      const report: Report = { ...this.identity, ...reading };
      const own = fits(report) ? [report] : [];
      if (route?.topology === 'ring') this.#passToken(wave, route.instances, route.reports, own);
      else if (children.length > 0) this.#gather(wave.id, own);
      else this.send(from, { type: 'reply', id: wave.id, reports: own });
    });
  }

  #served(state: WatchState, wave: number, version: number): void {
    state.mark = { wave, version };
    // This evaluation covers every event so far.
    state.pending = false;
    if (state.status === 'asked') state.status = 'serving';
  }

  #finished(state: WatchState, watch: string): void {
    state.status = 'idle';
    if (state.pending) this.relevant(watch);
  }

  #passToken(wave: Wave, [next, ...instances]: string[], earlier: Report[], own: Report[]): void {
    const reports = [...earlier, ...own];
    if (next === undefined) this.send(undefined, { type: 'reply', id: wave.id, reports });
    else this.send(next, { ...wave, route: { topology: 'ring', instances, reports } });
  }

  #gather(id: number, reports: Report[]): void {
    const gathering = this.#gatherings.get(id);
    if (!gathering) return;
    gathering.reports = gathering.reports.concat(reports);
    if (--gathering.outstanding > 0) return;
    this.#gatherings.delete(id);
    this.send(gathering.parent, { type: 'reply', id, reports: gathering.reports });
  }
}

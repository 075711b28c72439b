import { Ledger } from '../../src/agent/ledger/ledger.js';
import type { WaitRecord } from '../../src/agent/ledger/records.js';
import { Relevance } from '../../src/agent/ledger/relevance.js';
import type { ReaderHost } from '../../src/agent/readers/host.js';
import { LedgerReader } from '../../src/agent/readers/ledger-reader.js';
import type { Recorder } from '../../src/agent/recording/recorder.js';
import { Responder } from '../../src/detection/waves/responder.js';
import { Initiator, type InitiatorOptions } from '../../src/initiator/initiator.js';
import type { Awaited } from '../../src/protocol/entries.js';
import type { Incident } from '../../src/protocol/incident.js';
import type { Report } from '../../src/protocol/messages.js';
import type { Json } from '../../src/protocol/state.js';
import type { Random } from './random.js';
import { Scheduler } from './scheduler.js';

export interface ClusterOptions extends Pick<InitiatorOptions, 'topology' | 'reach' | 'algorithm'> {
  agents: number;
  /** Default: 1. */
  initiators?: number;
  /** The longest that a control message takes. Each draws its own delay, so they overtake freely. */
  delayMs: number;
  /** Agents answer about slices in tiny pages, and pause at any step while the application runs on. */
  paced?: boolean;
  /** Takes the place of every agent's `pace`. */
  pace?: ReaderHost['pace'];
  /** Breaks the detector on purpose, to show that the oracle notices. */
  ignoreDirtyBits?: boolean;
}

export interface SimAgent {
  ledger: Ledger;
  addresses: string[];
  /** Until then it handles no control message. */
  frozenUntil: number;
}

/** A coordinator's place, which outlives its restarts. Messages die with the session they were sent in. */
export interface Seat {
  initiator: Initiator;
  sessions: Map<string, { responder: Responder; source: LedgerReader }>;
}

const NEVER_MS = 1e12;

/** What every simulated agent has in common. It captures whole bodies, and listens on its own name. */
export function simulatedHost(service: string, clock: { turn: number }, settings = {}) {
  return {
    settings: { service, suspectAfterMs: 100, stallAfterMs: NEVER_MS, break: 'never', ...settings },
    pace(step, done) {
      while (step());
      done();
    },
    turn: () => clock.turn,
    capture: ({ body }, done) => done({ value: body as Json }),
    listensOn: (address) => address === service,
    isFinal: () => false,
  } satisfies Partial<ReaderHost>;
}

function clearDirtyBits(report: Report) {
  for (const answer of report.answers ?? []) {
    if (answer.kind === 'idle') answer.dirty = false;
    if (answer.kind === 'variables') for (const value of answer.values) value.dirty = false;
  }
  for (const task of report.waits?.tasks ?? []) task.dirty = false;
  for (const resource of report.waits?.resources ?? []) {
    for (const entry of [resource, ...resource.holds]) entry.dirty = false;
  }
}

/** The production ledgers, responders and initiators, on a simulated network and clock. */
export class Cluster {
  readonly agents = new Map<string, SimAgent>();
  readonly seats: Seat[];
  readonly incidents: Incident[] = [];
  /** What V8 would say of each wait. */
  readonly awaited = new WeakMap<WaitRecord, Awaited>();
  /** Every control message, with its evaluation. A request belongs to the one that serves it. */
  readonly sent: { type: string; to: string | undefined; watch?: string; evaluation: number }[] =
    [];
  onIncident: (incident: Incident) => void = () => {};
  onSurvey: (ledger: Ledger, recorder: Recorder) => Iterable<undefined> = () => [];
  onSecondWave: (instance: string) => void = () => {};
  readonly #unserved = new Map<string | undefined, { evaluation: number }[]>();

  constructor(
    readonly random: Random,
    readonly options: ClusterOptions,
    readonly clock = new Scheduler(),
  ) {
    this.seats = Array.from({ length: options.initiators ?? 1 }, () =>
      this.elect({ sessions: new Map() } as Seat),
    );
    for (let index = 0; index < options.agents; index++) this.start(`p${index}`);
  }

  get initiator() {
    return this.seats[0]!.initiator;
  }

  /** Puts a new initiator, which knows nothing, in the seat. */
  elect(seat: Seat) {
    const initiator: Initiator = new Initiator({
      ...this.options,
      clock: this.clock,
      waveTimeoutMs: 20 * this.options.delayMs + 1000,
      send: (to, message) =>
        seat.initiator === initiator && this.#send(seat, undefined, to, message),
      onIncident: (incident) => {
        this.incidents.push(incident);
        this.onIncident(incident);
      },
    });
    seat.initiator = initiator;
    return seat;
  }

  start(instance: string) {
    const ledger = new Ledger(instance, this.clock);
    const settings = {
      service: instance,
      graceMs: this.random.pick([0, 1, 10]),
      stallAfterMs: NEVER_MS,
    };
    ledger.listeners.add(
      new Relevance(ledger, settings, () => {
        for (const { sessions } of this.seats) sessions.get(instance)?.responder.relevant();
      }),
    );
    this.agents.set(instance, { ledger, addresses: [instance], frozenUntil: 0 });
    for (const seat of this.seats) this.join(seat, instance);
    return ledger;
  }

  listen(instance: string, address: string) {
    const { addresses } = this.agents.get(instance)!;
    addresses.push(address);
    for (const { initiator } of this.seats)
      initiator.receive(instance, { type: 'listening', addresses });
  }

  join(seat: Seat, instance: string) {
    const { clock, random } = this;
    const agent = this.agents.get(instance);
    if (!agent || seat.sessions.has(instance)) return;
    const { ledger, addresses } = agent;
    const { paced } = this.options;
    const pageBytes = paced ? random.pick([300, 1500, 20_000]) : undefined;
    const pace = paced ? this.#pace.bind(this) : this.options.pace;
    const source = new LedgerReader(ledger, {
      ...simulatedHost(instance, clock, { pageBytes }),
      relevant: (watch) => responder.relevant(watch),
      survey: (recorder) => this.onSurvey(ledger, recorder),
      ...(pace && { pace }),
      explain: (reached, done) => {
        const waits = [...reached.tasks.values()].flatMap((list) => list ?? []);
        const seen = new Map(waits.map((wait) => [wait, this.awaited.get(wait)]));
        const wait = (record: WaitRecord) => ({ awaited: seen.get(record) ?? 'unseen', stack: [] });
        clock.after(random.delay(5), () => done({ wait, hold: () => undefined }));
      },
    });
    const identity = { instance, service: instance };
    const responder: Responder = new Responder(identity, source, (to, message) => {
      if (seat.sessions.get(instance)?.responder === responder)
        this.#send(seat, instance, to, message);
    });
    seat.sessions.set(instance, { responder, source });
    seat.initiator.join({ ...identity, addresses, rejoining: clock.now() > 0 });
  }

  #pace(step: () => boolean, done: () => void) {
    const { clock, random } = this;
    let more = step();
    while (more && !random.chance(0.1)) more = step();
    if (!more || random.chance(0.05)) done();
    else clock.after(random.delay(3), () => this.#pace(step, done));
  }

  disconnect(seat: Seat, instance: string) {
    seat.sessions.get(instance)?.source.close();
    if (seat.sessions.delete(instance)) seat.initiator.leave(instance, 'closed');
  }

  #send(seat: Seat, from: string | undefined, to: string | undefined, message: any) {
    const entry = {
      type: message.type,
      to,
      watch: message.watch,
      evaluation: seat.initiator.evaluations,
    };
    this.sent.push(entry);
    if (message.type === 'request')
      this.#unserved.set(from, [...(this.#unserved.get(from) ?? []), entry]);
    if (message.type === 'notice') return;
    if (this.options.ignoreDirtyBits) message.reports?.forEach(clearDirtyBits);
    const party = (to ?? from)!;
    const session = seat.sessions.get(party);
    const deliver = () => {
      if (!session || seat.sessions.get(party) !== session) return;
      if (to === undefined) return seat.initiator.receive(party, message);
      const frozenMs = this.agents.get(to)!.frozenUntil - this.clock.now();
      if (frozenMs > 0) return void this.clock.after(frozenMs + this.random.delay(1), deliver);
      if (message.type === 'wave' && message.follows === undefined) {
        for (const request of this.#unserved.get(to) ?? []) request.evaluation = entry.evaluation;
        this.#unserved.delete(to);
      }
      session.responder.receive(from, message);
      if (message.follows !== undefined) this.onSecondWave(to);
    };
    this.clock.after(this.random.delay(this.options.delayMs), deliver);
  }
}

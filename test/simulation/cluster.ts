import { Ledger } from '../../src/agent/ledger/ledger.js';
import type { Recorder } from '../../src/agent/ledger/recorder.js';
import { Relevance } from '../../src/agent/ledger/relevance.js';
import { LedgerSource } from '../../src/agent/ledger/source.js';
import type { WaitRecord } from '../../src/agent/ledger/task.js';
import { Initiator, type InitiatorOptions } from '../../src/detection/initiator.js';
import { Responder } from '../../src/detection/responder.js';
import type { Awaited } from '../../src/protocol/entries.js';
import type { Incident } from '../../src/protocol/incident.js';
import type { Report } from '../../src/protocol/messages.js';
import type { Json } from '../../src/protocol/state.js';
import type { Random } from './random.js';
import { Scheduler } from './scheduler.js';

export interface ClusterOptions extends Pick<InitiatorOptions, 'topology' | 'reach' | 'algorithm'> {
  agents: number;
  /** The longest that a control message takes. Each draws its own delay, so they overtake freely. */
  delayMs: number;
  /** Breaks the detector on purpose, to show that the oracle notices. */
  ignoreDirtyBits?: boolean;
}

export interface SimAgent {
  ledger: Ledger;
  responder: Responder;
}

const NEVER_MS = 1e12;

export function clearDirtyBits(report: Report) {
  for (const answer of report.answers ?? []) {
    if (answer.kind === 'idle') answer.dirty = false;
    if (answer.kind === 'variables') for (const value of answer.values) value.dirty = false;
  }
  for (const task of report.waits?.tasks ?? []) task.dirty = false;
  for (const resource of report.waits?.resources ?? []) {
    for (const entry of [resource, ...resource.holds]) entry.dirty = false;
  }
}

/** The production ledgers, responders and initiator, on a simulated network and clock. */
export class Cluster {
  readonly clock = new Scheduler();
  readonly agents = new Map<string, SimAgent>();
  readonly initiator: Initiator;
  readonly incidents: Incident[] = [];
  /** What V8 would say of each wait. */
  readonly awaited = new WeakMap<WaitRecord, Awaited>();
  /** Every control message, with its evaluation. A request belongs to the one that serves it. */
  readonly sent: { type: string; to: string | undefined; evaluation: number }[] = [];
  onIncident: (incident: Incident) => void = () => {};
  onSurvey: (ledger: Ledger, recorder: Recorder) => void = () => {};
  #unserved: { from: string | undefined; entry: { evaluation: number } }[] = [];

  constructor(
    readonly random: Random,
    readonly options: ClusterOptions,
  ) {
    this.initiator = new Initiator({
      ...options,
      clock: this.clock,
      waveTimeoutMs: 20 * options.delayMs + 1000,
      send: (to, message) => this.#send(undefined, to, message),
      onIncident: (incident) => {
        this.incidents.push(incident);
        this.onIncident(incident);
      },
    });
    for (let index = 0; index < options.agents; index++) this.#start(`p${index}`);
  }

  #start(instance: string) {
    const { clock, random } = this;
    const ledger = new Ledger(instance, clock);
    const source = new LedgerSource(ledger, {
      suspectAfterMs: 100,
      stallAfterMs: NEVER_MS,
      break: 'never',
      service: instance,
      relevant: (watch) => responder.relevant(watch),
      turn: () => clock.turn,
      capture: ({ body }, done) => done({ value: body as Json }),
      survey: (recorder) => this.onSurvey(ledger, recorder),
      listensOn: (address) => address === instance,
      overview: () => {},
      isFinal: () => false,
      explain: (reached, done) => {
        const waits = [...reached.tasks.values()].flatMap((list) => list ?? []);
        const seen = new Map(waits.map((wait) => [wait, this.awaited.get(wait)]));
        clock.after(random.delay(5), () =>
          done({
            wait: (wait) => ({ awaited: seen.get(wait) ?? 'unseen', stack: [] }),
            hold: () => undefined,
          }),
        );
      },
    });
    const identity = { instance, service: instance };
    const responder: Responder = new Responder(identity, source, (to, m) =>
      this.#send(instance, to, m),
    );
    const settings = {
      service: instance,
      graceMs: random.pick([0, 1, 10]),
      stallAfterMs: NEVER_MS,
    };
    ledger.observer = new Relevance(ledger, settings, () => responder.relevant());
    this.agents.set(instance, { ledger, responder });
    this.initiator.join({ ...identity, addresses: [instance] });
  }

  #send(from: string | undefined, to: string | undefined, message: any) {
    const entry = { type: message.type, to, evaluation: this.initiator.evaluations };
    this.sent.push(entry);
    if (message.type === 'request') this.#unserved.push({ from, entry });
    if (message.type === 'notice') return;
    if (this.options.ignoreDirtyBits) message.reports?.forEach(clearDirtyBits);
    this.clock.after(this.random.delay(this.options.delayMs), () => {
      if (message.type === 'wave' && message.follows === undefined) {
        for (const request of this.#unserved) {
          if (request.from === to) request.entry.evaluation = entry.evaluation;
        }
        this.#unserved = this.#unserved.filter((request) => request.from !== to);
      }
      if (to === undefined) this.initiator.receive(from!, message);
      else this.agents.get(to)!.responder.receive(from, message);
    });
  }
}

import { Responder } from '../../detection/waves/responder.js';
import type { WaitsQuery, WaitsReading } from '../../protocol/entries.js';
import type { Notice } from '../../protocol/messages.js';
import type { EmitterChoice } from '../../telemetry/emitter-choice.js';
import { countMessage } from '../../telemetry/metrics.js';
import type { SendUp, Session } from '../../transport/uplink.js';
import { gatherEvidence } from '../evidence/await-chains.js';
import { pace } from '../evidence/pace.js';
import { verifyLocks } from '../evidence/verify-locks.js';
import type { Ledger } from '../ledger/ledger.js';
import type { Evidence, ReaderHost } from '../readers/host.js';
import { LedgerReader } from '../readers/ledger-reader.js';
import type { Reached } from '../readers/reach.js';
import { capturer } from '../recording/capture.js';
import type { Recorder } from '../recording/recorder.js';
import { currentTurn } from '../recording/turns.js';
import type { Settings } from '../settings.js';
import { survey } from '../tracking/channel.js';
import type { Directory } from './directory.js';
import { Questions } from './questions.js';

/** What an agent's sessions share. */
export interface SessionOwner {
  readonly ledger: Ledger;
  readonly settings: Settings;
  readonly directory: Directory;
  readonly emitterChoice: EmitterChoice;
  /** The event loop has emptied for good. */
  readonly final: boolean;
  notice(notice: Notice, session: AgentSession): void;
  closed(session: AgentSession): void;
  warn(message: string): void;
  fault(where: string, error: unknown): void;
}

/** An agent's side of one session with one coordinator. It gives the readers the real process. */
export class AgentSession implements Session, ReaderHost {
  readonly settings: Settings;
  readonly questions = new Questions((ask) => this.send(undefined, ask));
  readonly turn = currentTurn;
  readonly capture: ReaderHost['capture'];
  readonly #reader: LedgerReader;
  readonly #responder: Responder;
  readonly #failed = (error: unknown): void => this.owner.fault('a wave', error);

  constructor(
    private readonly owner: SessionOwner,
    private readonly transmit: SendUp,
    /** False for the embedded coordinator. */
    readonly remote: boolean,
    readonly capabilities: readonly string[] | undefined,
  ) {
    const { ledger, settings } = owner;
    this.settings = settings;
    this.capture = capturer(settings.capture, (message) => owner.warn(message));
    this.#reader = new LedgerReader(ledger, this);
    const identity = { instance: ledger.instance, service: settings.service };
    this.#responder = new Responder(identity, this.#reader, this.send);
  }

  readonly send: SendUp = (to, message) => {
    if (this.remote) countMessage('agent', 'sent', message.type);
    this.transmit(to, message);
  };

  receive(...[from, message]: Parameters<Session['receive']>): void {
    if (this.remote) countMessage('agent', 'received', message.type);
    try {
      if (message.type === 'notice') this.owner.notice(message, this);
      else if (message.type === 'answered') this.questions.answer(message);
      else this.#responder.receive(from, message);
    } catch (error) {
      this.#failed(error);
    }
  }

  close(): void {
    this.#reader.close();
    this.questions.close();
    this.owner.closed(this);
  }

  relevant(watch?: string): void {
    this.#responder.relevant(watch);
  }

  explain(reached: Reached, done: (evidence: Evidence) => void): void {
    const { clock } = this.owner.ledger;
    verifyLocks(reached, clock)
      .then(() => gatherEvidence(reached, clock.now))
      .then(done)
      .catch(this.#failed);
  }

  pace(step: () => boolean, done: () => void): void {
    pace(step, done).catch(this.#failed);
  }

  survey(recorder: Recorder): Iterable<undefined> {
    return survey(this.owner.ledger, recorder);
  }

  listensOn(address: string): boolean {
    return this.owner.directory.has(address);
  }

  isFinal(): boolean {
    return this.owner.final && !this.remote;
  }

  chooseEmitters(offered: WaitsQuery['signals']): WaitsReading['nominations'] {
    return this.owner.emitterChoice.choose(this, offered);
  }
}

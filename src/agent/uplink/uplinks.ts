import { Responder } from '../../detection/waves/responder.js';
import { CAPABILITIES } from '../../protocol/capabilities.js';
import { LIMITS } from '../../protocol/limits.js';
import { type Found, type Notice, PROTOCOL_VERSION } from '../../protocol/messages.js';
import type { Overview, OverviewQuery } from '../../protocol/overview.js';
import type { Snapshot, SnapshotSettings } from '../../protocol/snapshot.js';
import { EmitterChoice } from '../../telemetry/emitter-choice.js';
import { countMessage } from '../../telemetry/metrics.js';
import { retraced } from '../../telemetry/sdk.js';
import type { EmbeddedUplink } from '../../transport/in-memory.js';
import { uplinkFor } from '../../transport/nats-or-websocket.js';
import { defer, keepAlive } from '../../transport/system-clock.js';
import type { SendUp, Session, Uplink, UplinkHost } from '../../transport/uplink.js';
import type { Clock } from '../../util/clock.js';
import { first } from '../../util/collections.js';
import { gatherEvidence } from '../evidence/await-chains.js';
import { verifyLocks } from '../evidence/verify-locks.js';
import { attempt, type Ledger } from '../ledger/ledger.js';
import { countedTallies } from '../readers/conditions.js';
import { pace } from '../readers/pace.js';
import { LedgerSource } from '../readers/source.js';
import { capturer } from '../recording/capture.js';
import type { Recorder } from '../recording/recorder.js';
import { currentTurn } from '../recording/turns.js';
import type { Settings } from '../settings.js';
import { asControl } from '../tracking/context.js';
import type { Directory } from '../tracking/queue.js';
import { Questions } from './questions.js';

interface Joined {
  responder: Responder;
  send: SendUp;
  questions: Questions;
}

export interface UplinksOwner {
  notice(notice: Notice): void;
  /** Whether the incident is a stall that the application has not been told of, as its cause is known. */
  withholds(id: string): boolean;
  survey(recorder: Recorder): Iterable<undefined>;
  overview(query: OverviewQuery): Promise<Overview>;
  warn(message: string): void;
  fault(where: string, error: unknown): void;
}

/** Someone who awaits `ready` has asked to wait, but a missing coordinator must not hold them long. */
const READY_KEEP_ALIVE_MS = 3000;
const EXIT_KEEP_ALIVE_MS = 500;
const UNREPORTED_MAX = 100;
/** An agent older than this was running before it could join, and so may others have been. */
const FRESH_MS = 2000;

/** On demand: an agent that has a coordinator outside may never need detection or slicing. */
function loadEmbedded(): typeof EmbeddedUplink {
  return (require('../../transport/in-memory.js') as typeof import('../../transport/in-memory.js'))
    .EmbeddedUplink;
}

/** An agent's coordinators. While none outside is joined, an embedded one stands in. */
export class Uplinks implements Directory {
  readonly #remotes: Uplink[] = [];
  readonly #remoteSessions = new Set<Joined>();
  readonly #embeddedSessions = new Set<Joined>();
  readonly #addresses = new Map<string, number>();
  readonly #unreported: Found[] = [];
  readonly #emitterChoice = new EmitterChoice();
  readonly #ready: Promise<void>;
  #embedded: EmbeddedUplink | undefined;
  #becomeReady: (() => void) | undefined;
  readonly #startedAt: number;
  #final = false;
  #checking = false;
  #closed = false;

  constructor(
    private readonly ledger: Ledger,
    private readonly settings: Settings,
    private readonly owner: UplinksOwner,
  ) {
    this.#startedAt = ledger.clock.now();
    this.#ready = new Promise((resolve) => {
      this.#becomeReady = resolve;
    });
    if (settings.coordinators.length === 0) {
      // Now, and not in the midst of the first contention.
      loadEmbedded();
      this.#joinedOnce();
    }
    for (const url of settings.coordinators) {
      const Remote = uplinkFor(url);
      const host = this.#host(this.#remoteSessions);
      // An SDK may register between two attempts to join, so each timer suppresses it anew.
      const clock: Clock = {
        ...ledger.clock,
        after: (delayMs, callback) => ledger.clock.after(delayMs, () => asControl(callback)),
      };
      this.#remotes.push(asControl(() => new Remote(host, clock, url, settings.token)));
    }
  }

  get ready(): Promise<void> {
    if (this.#becomeReady) this.#ready.then(keepAlive(READY_KEEP_ALIVE_MS));
    return this.#ready;
  }

  relevant(): void {
    if (this.#remoteSessions.size === 0) this.#embed();
    const sessions = this.#remoteSessions.size > 0 ? this.#remoteSessions : this.#embeddedSessions;
    for (const { responder } of sessions) responder.relevant();
  }

  async snapshot(settings: SnapshotSettings, signal: AbortSignal | undefined): Promise<Snapshot> {
    // A snapshot of this process alone must not pass for one of the system.
    const alone = this.settings.coordinators.length === 0;
    if (alone) this.#embed();
    const session = first(alone ? this.#embeddedSessions : this.#remoteSessions);
    if (!session) throw new Error('agent.snapshot: this agent is not joined to a coordinator');
    return session.questions.ask(settings, signal);
  }

  has(address: string): boolean {
    return this.#addresses.has(address);
  }

  add(address: string): () => void {
    const adjust = (by: number): void => {
      const known = this.#addresses.size;
      const users = (this.#addresses.get(address) ?? 0) + by;
      if (users > 0) this.#addresses.set(address, users);
      else this.#addresses.delete(address);
      if (known !== this.#addresses.size)
        this.#tell({ type: 'listening', addresses: this.#listed() });
    };
    adjust(1);
    return () => adjust(-1);
  }

  /** Without it, a coordinator cannot tell an agent that is done from one that is cut off. */
  sayGoodbye(disabled: boolean): void {
    this.#tell({ type: 'goodbye', tallies: countedTallies(this.ledger), disabled });
  }

  /** The event loop has emptied. If for good, whatever stands still stays so, and nothing is inferred. */
  checkAtExit(final: boolean): void {
    this.#final = final;
    this.#checking = true;
    this.#embed()?.initiator.check(() => {
      // Its notices are still on their way.
      defer(() => {
        this.#final = false;
        this.#checking = false;
        this.#retireEmbedded();
      });
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#joinedOnce();
    await Promise.all([this.#embedded, ...this.#remotes].map((uplink) => uplink?.close()));
  }

  #notice(notice: Notice, remote: boolean): void {
    const { id, supersededBy } = notice.incident;
    const withheld = this.owner.withholds(id);
    retraced(() => this.owner.notice(notice));
    // A stall whose cause is known must not reach a coordinator as a finding of its own.
    if (!remote && !supersededBy && !withheld && !this.owner.withholds(id)) this.#passOn(notice);
  }

  /** What is over, or is found at exit, no outside coordinator will see for itself. */
  #passOn({ incident, anchors }: Notice): void {
    if (this.#remotes.length === 0 || !(this.#final || incident.resolvedAt)) return;
    this.#unreported.push({ type: 'found', incident, anchors });
    this.#unreported.splice(0, this.#unreported.length - UNREPORTED_MAX);
    this.#report();
    // A short program can reach its end before it has joined.
    if (this.#final && this.#becomeReady) this.#ready.then(keepAlive(EXIT_KEEP_ALIVE_MS));
  }

  #report(): void {
    if (this.#remoteSessions.size === 0) return;
    for (const found of this.#unreported.splice(0)) {
      for (const session of this.#remoteSessions) {
        session.send(
          undefined,
          this.#emitterChoice.handOver(found, session, first(this.#remoteSessions)),
        );
      }
    }
  }

  #listed(): string[] {
    return [...this.#addresses.keys()].slice(0, LIMITS.addresses);
  }

  #tell(message: Parameters<SendUp>[1]): void {
    for (const { send } of [...this.#remoteSessions, ...this.#embeddedSessions])
      send(undefined, message);
  }

  #joinedOnce(): void {
    this.#becomeReady?.();
    this.#becomeReady = undefined;
  }

  #retireEmbedded(): void {
    if (this.#remoteSessions.size === 0 || this.#checking) return;
    void this.#embedded?.close();
    this.#embedded = undefined;
  }

  #embed(): EmbeddedUplink | undefined {
    // A process that is out of file descriptors cannot load it, and tries again at the next event.
    const Embedded = this.#closed ? undefined : attempt(loadEmbedded);
    if (!Embedded) return undefined;
    this.#embedded ??= new Embedded(this.#host(this.#embeddedSessions), this.ledger.clock);
    return this.#embedded;
  }

  #host(sessions: Set<Joined>): UplinkHost {
    return {
      hello: () => ({
        type: 'hello',
        version: PROTOCOL_VERSION,
        instance: this.ledger.instance,
        service: this.settings.service,
        addresses: this.#listed(),
        capabilities: CAPABILITIES,
        // An embedded coordinator that only stands in must give the real one time to come back.
        rejoining:
          sessions === this.#embeddedSessions
            ? this.settings.coordinators.length > 0
            : this.ledger.clock.now() - this.#startedAt > FRESH_MS,
      }),
      joined: (send) => this.#session(sessions, send),
      warn: this.owner.warn,
      fault: (error) => this.owner.fault('the embedded coordinator', error),
    };
  }

  #session(sessions: Set<Joined>, transmit: SendUp): Session {
    const { ledger, settings, owner } = this;
    const remote = sessions === this.#remoteSessions;
    const send: SendUp = (to, message) => {
      if (remote) countMessage('agent', 'sent', message.type);
      transmit(to, message);
    };
    const failed = (error: unknown): void => owner.fault('a wave', error);
    const source = new LedgerSource(ledger, {
      ...settings,
      relevant: (watch) => joined.responder.relevant(watch),
      turn: currentTurn,
      capture: capturer(settings.capture, owner.warn),
      survey: owner.survey,
      overview: (query, done) => void owner.overview(query).then(done).catch(failed),
      listensOn: (address) => this.has(address),
      nominate: (offered) => this.#emitterChoice.nominate(joined, offered),
      isFinal: () => this.#final && !remote,
      pace: (step, done) => pace(ledger.clock.now, step, done, failed),
      explain: (reached, done) => {
        verifyLocks(reached, ledger.clock)
          .then(() => gatherEvidence(reached, ledger.clock.now))
          .then(done)
          .catch(failed);
      },
    });
    const identity = { instance: ledger.instance, service: settings.service };
    const joined: Joined = {
      responder: new Responder(identity, source, send),
      send,
      questions: new Questions((ask) => send(undefined, ask)),
    };
    sessions.add(joined);
    if (remote) {
      this.#joinedOnce();
      this.#report();
      this.#retireEmbedded();
      // An address may have been added between the hello and the welcome.
      if (this.#addresses.size > 0)
        send(undefined, { type: 'listening', addresses: this.#listed() });
    }
    return {
      receive: (from, message) => {
        if (remote) countMessage('agent', 'received', message.type);
        try {
          if (message.type === 'notice') this.#notice(message, remote);
          else if (message.type === 'answered') joined.questions.answer(message);
          else joined.responder.receive(from, message);
        } catch (error) {
          failed(error);
        }
      },
      close: () => {
        sessions.delete(joined);
        this.#emitterChoice.forget(joined);
        source.close();
        joined.questions.close();
        if (remote && sessions.size === 0 && ledger.contended.size > 0) this.relevant();
      },
    };
  }
}

import { CAPABILITIES, understands } from '../../protocol/capabilities.js';
import { type Found, type Notice, PROTOCOL_VERSION } from '../../protocol/messages.js';
import type { Snapshot, SnapshotSettings } from '../../protocol/snapshot.js';
import { EmitterChoice } from '../../telemetry/emitter-choice.js';
import { retraced } from '../../telemetry/sdk.js';
import type { EmbeddedUplink } from '../../transport/in-memory.js';
import { uplinkFor } from '../../transport/nats-or-websocket.js';
import { defer, keepAlive } from '../../transport/system-clock.js';
import type { SendUp, Uplink, UplinkHost } from '../../transport/uplink.js';
import type { Clock } from '../../util/clock.js';
import { first } from '../../util/collections.js';
import { attempt } from '../../util/errors.js';
import type { Ledger } from '../ledger/ledger.js';
import { countedTallies } from '../readers/conditions.js';
import type { Settings } from '../settings.js';
import { breakVictim } from '../tracking/breaking.js';
import { asControl } from '../tracking/context.js';
import { Directory } from './directory.js';
import type { HeardIncidents } from './heard-incidents.js';
import { AgentSession, type SessionOwner } from './session.js';

/** Someone who awaits `ready` has asked to wait, but a missing coordinator must not hold them long. */
const READY_KEEP_ALIVE_MS = 3000;
const EXIT_KEEP_ALIVE_MS = 500;
const UNREPORTED_MAX = 100;
/** An agent older than this was running before it could join, and so may others have been. */
const FRESH_MS = 2000;

/** It is loaded on demand, since an agent that has a coordinator outside may never need detection or slicing. */
function loadEmbedded(): typeof EmbeddedUplink {
  return (require('../../transport/in-memory.js') as typeof import('../../transport/in-memory.js'))
    .EmbeddedUplink;
}

/** An agent's coordinators. While none outside is joined, an embedded one stands in. */
export class Uplinks implements SessionOwner {
  readonly #remotes: Uplink[] = [];
  readonly #remoteSessions = new Set<AgentSession>();
  readonly #embeddedSessions = new Set<AgentSession>();
  readonly directory: Directory = new Directory(() =>
    this.#tell({ type: 'listening', addresses: this.directory.listed }),
  );
  readonly #unreported: Found[] = [];
  readonly emitterChoice = new EmitterChoice();
  readonly #ready: Promise<void>;
  #embedded: EmbeddedUplink | undefined;
  #becomeReady: (() => void) | undefined;
  readonly #startedAt: number;
  final = false;
  #checking = false;
  #closed = false;

  constructor(
    readonly ledger: Ledger,
    readonly settings: Settings,
    private readonly incidents: HeardIncidents,
    readonly warn: SessionOwner['warn'],
    readonly fault: SessionOwner['fault'],
  ) {
    this.#startedAt = ledger.clock.now();
    this.#ready = new Promise((resolve) => {
      this.#becomeReady = resolve;
    });
    if (settings.coordinators.length === 0) {
      // It is loaded now, and not in the midst of the first contention.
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
    for (const session of sessions) session.relevant();
  }

  async snapshot(settings: SnapshotSettings, signal: AbortSignal | undefined): Promise<Snapshot> {
    // A snapshot of this process alone must not pass for one of the system.
    const alone = this.settings.coordinators.length === 0;
    if (alone) this.#embed();
    const session = first(alone ? this.#embeddedSessions : this.#remoteSessions);
    if (!session) throw new Error('agent.snapshot: this agent is not joined to a coordinator');
    return session.questions.ask(settings, signal);
  }

  /** Without it, a coordinator cannot tell an agent that is done from one that is cut off. */
  sayGoodbye(disabled: boolean): void {
    this.#tell({ type: 'goodbye', tallies: countedTallies(this.ledger), disabled });
  }

  /** The event loop has emptied. If for good, whatever stands still stays so, and nothing is inferred. */
  checkAtExit(final: boolean): void {
    this.final = final;
    this.#checking = true;
    this.#embed()?.initiator.check(() => {
      // Its notices are still on their way.
      defer(() => {
        this.final = false;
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

  closed(session: AgentSession): void {
    (session.remote ? this.#remoteSessions : this.#embeddedSessions).delete(session);
    this.emitterChoice.forget(session);
    const isAlone = session.remote && this.#remoteSessions.size === 0;
    if (isAlone && this.ledger.contended.size > 0) this.relevant();
  }

  notice(notice: Notice, { remote }: AgentSession): void {
    const { id, supersededBy } = notice.incident;
    const withheld = this.incidents.withholds(id);
    retraced(() => {
      if (this.incidents.notice(notice)) breakVictim(this.ledger, notice, this.settings.break);
    });
    // A stall whose cause is known must not reach a coordinator as a finding of its own.
    if (!remote && !supersededBy && !withheld && !this.incidents.withholds(id))
      this.#passOn(notice);
  }

  /** An outside coordinator cannot find an incident that is over, or that was found at exit, so it is told. */
  #passOn({ incident, anchors }: Notice): void {
    if (this.#remotes.length === 0 || !(this.final || incident.resolvedAt)) return;
    this.#unreported.push({ type: 'found', incident, anchors });
    this.#unreported.splice(0, this.#unreported.length - UNREPORTED_MAX);
    this.#report();
    // A short program can reach its end before it has joined.
    if (this.final && this.#becomeReady) this.#ready.then(keepAlive(EXIT_KEEP_ALIVE_MS));
  }

  #report(): void {
    if (this.#remoteSessions.size === 0) return;
    for (const found of this.#unreported.splice(0)) {
      for (const session of this.#remoteSessions) {
        if (!understands(session.capabilities, found.incident.kind)) continue;
        session.send(
          undefined,
          this.emitterChoice.handOver(found, session, first(this.#remoteSessions)),
        );
      }
    }
  }

  #tell(message: Parameters<SendUp>[1]): void {
    for (const { send } of [...this.#remoteSessions, ...this.#embeddedSessions])
      send(undefined, message);
  }

  #welcomed({ send }: AgentSession): void {
    this.#joinedOnce();
    this.#report();
    this.#retireEmbedded();
    // An address may have been added between the hello and the welcome.
    const addresses = this.directory.listed;
    if (addresses.length > 0) send(undefined, { type: 'listening', addresses });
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

  #host(sessions: Set<AgentSession>): UplinkHost {
    return {
      hello: () => ({
        type: 'hello',
        version: PROTOCOL_VERSION,
        instance: this.ledger.instance,
        service: this.settings.service,
        addresses: this.directory.listed,
        capabilities: CAPABILITIES,
        // An embedded coordinator that only stands in must give the real one time to come back.
        rejoining:
          sessions === this.#embeddedSessions
            ? this.settings.coordinators.length > 0
            : this.ledger.clock.now() - this.#startedAt > FRESH_MS,
      }),
      joined: (send, { capabilities }) => {
        const session = new AgentSession(
          this,
          send,
          sessions === this.#remoteSessions,
          capabilities,
        );
        sessions.add(session);
        if (session.remote) this.#welcomed(session);
        return session;
      },
      warn: this.warn,
      fault: (error) => this.fault('the embedded coordinator', error),
    };
  }
}

import type { ToCoordinator, Welcome } from '../protocol/messages.js';
import { decode } from '../protocol/schemas.js';
import type { Cancel, Clock } from '../util/clock.js';
import { every } from '../util/clock.js';
import { serverOf } from './nats-client.js';
import { type LinkEvent, type LinkUser, NatsLink } from './nats-link.js';
import {
  BEAT_MS,
  type Downward,
  downward,
  fleetOf,
  type Subjects,
  subjectsOf,
} from './nats-protocol.js';
import type { Session, Uplink, UplinkHost } from './uplink.js';

const RETRY_MIN_MS = 100;
const RETRY_MAX_MS = 1000;
/** Silence is counted in heartbeats, so that a pause in this process is not blamed on the leader. */
const MISSED_BEATS_MAX = 2;

/** Joins whichever coordinator leads a fleet, and passes waves on to fellow agents. */
export class NatsUplink implements Uplink, LinkUser {
  readonly subjects: string[];
  readonly #names: Subjects;
  readonly #instance: string;
  #link: NatsLink | undefined;
  #joined: { session: Session; term: string } | undefined;
  #cancelTimer: Cancel | undefined;
  #attempt = 0;
  #sent = 0;
  #received = 0;
  #missedBeats = 0;
  #retryMs = RETRY_MIN_MS;
  #joinedBefore = false;

  constructor(
    private readonly host: UplinkHost,
    private readonly clock: Clock,
    private readonly url: URL,
    token: string | undefined,
  ) {
    this.#instance = host.hello().instance;
    this.#names = subjectsOf(url);
    this.subjects = [this.#names.everyone, this.#names.agent(this.#instance)];
    try {
      this.#link = NatsLink.to(url, token);
    } catch (error) {
      // Node's permission model can forbid threads.
      this.#complain((error as Error).message);
    }
    this.#link?.add(this);
    if (this.#link?.up) this.#cancelTimer = clock.after(0, () => this.#dial());
  }

  async close(): Promise<void> {
    const link = this.#link;
    this.#link = undefined;
    this.#drop();
    await link?.remove(this);
  }

  hear(event: LinkEvent): void {
    try {
      if (event.type === 'up') this.#dial();
      else if (event.type === 'down') this.#drop();
      else if (event.type === 'trouble') this.#complain(event.cause);
      else if (event.type === 'message') this.#receive(event.json);
    } catch (error) {
      this.host.fault(error);
    }
  }

  #complain(cause: string): void {
    this.host.warn(
      `cannot join the fleet "${fleetOf(this.url)}" at ${serverOf(this.url)} (${cause}). ` +
        'Watching this process alone, and trying again.',
    );
  }

  #dial(): void {
    this.#drop();
    this.#sent = this.#received = this.#missedBeats = 0;
    const hello = this.host.hello();
    this.#send({ ...hello, rejoining: hello.rejoining || this.#joinedBefore });
    this.#cancelTimer = every(this.clock, BEAT_MS, () => this.#beat());
  }

  #send(message?: ToCoordinator): void {
    if (message) this.#sent += 1;
    const envelope = { from: this.#instance, session: this.#attempt, sent: this.#sent, message };
    this.#link?.publish(this.#names.leader, envelope);
  }

  #beat(): void {
    if (++this.#missedBeats > MISSED_BEATS_MAX) {
      this.#complain('no coordinator leads it');
      this.#retry();
    } else this.#send();
  }

  #drop(): void {
    this.#cancelTimer?.();
    this.#attempt += 1;
    const joined = this.#joined;
    this.#joined = undefined;
    joined?.session.close();
  }

  #retry(): void {
    this.#drop();
    // Jitter keeps a fleet from coming back all at once.
    const delayMs = this.#retryMs * (0.5 + Math.random() / 2);
    this.#retryMs = Math.min(RETRY_MAX_MS, this.#retryMs * 2);
    this.#cancelTimer = this.clock.after(delayMs, () => this.#dial());
  }

  #receive(json: string): void {
    let envelope: Downward;
    try {
      envelope = decode(downward, json);
    } catch (error) {
      this.host.warn(`ignored a malformed message from NATS: ${(error as Error).message}`);
      return;
    }
    const joined = this.#joined;
    if (envelope.kind === 'elected') {
      if (envelope.term === joined?.term) return;
      this.#retryMs = RETRY_MIN_MS;
      this.#retry();
    } else if (envelope.kind === 'hop') {
      const { term, from, message } = envelope;
      // Wave ids mean something only within one leader's term.
      if (term === joined?.term && (message.type === 'wave' || message.type === 'reply'))
        joined.session.receive(from, message);
    } else if (envelope.session === this.#attempt) this.#fromLeader(envelope);
  }

  #fromLeader(envelope: Extract<Downward, { session: number }>): void {
    if (envelope.kind === 'reset') {
      if (envelope.refusal) this.#complain(envelope.refusal);
      this.#retry();
      return;
    }
    const { term, sent, message } = envelope;
    if (message) this.#received += 1;
    this.#missedBeats = 0;
    if (sent !== this.#received || term !== (this.#joined?.term ?? term)) this.#retry();
    else if (message?.type === 'welcome') this.#welcomed(term, message);
    else if (message) this.#joined?.session.receive(undefined, message);
  }

  #welcomed(term: string, welcome: Welcome): void {
    if (this.#joined) return;
    this.#retryMs = RETRY_MIN_MS;
    this.#joinedBefore = true;
    const attempt = this.#attempt;
    const session = this.host.joined((to, message) => {
      // A reading can finish after its session has.
      if (attempt !== this.#attempt) return;
      if (to !== undefined) {
        const hop = { kind: 'hop', term, from: this.#instance, message };
        this.#link?.publish(this.#names.agent(to), hop);
      } else if (message.type !== 'wave') this.#send(message);
    }, welcome);
    this.#joined = { session, term };
  }
}

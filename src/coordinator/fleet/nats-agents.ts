import { randomUUID } from 'node:crypto';
import type { NatsConnection, Subscription } from 'nats';
import type { Initiator } from '../../initiator/initiator.js';
import { LIMITS } from '../../protocol/limits.js';
import { type Hello, PROTOCOL_VERSION, type ToAgent, WELCOME } from '../../protocol/messages.js';
import { decode } from '../../protocol/schemas.js';
import { publish, subscribe } from '../../transport/nats-client.js';
import {
  BEAT_MS,
  type Downward,
  type Subjects,
  type Upward,
  upward,
} from '../../transport/nats-protocol.js';
import { systemClock } from '../../transport/system-clock.js';
import { every } from '../../util/clock.js';
import { messageOf } from '../../util/errors.js';
import { guarded, type Log } from '../log.js';

interface Peer {
  session: number;
  sent: number;
  received: number;
  missedBeats: number;
}

/** Once an agent has missed this many heartbeats, waves no longer wait for it. */
const SILENT_AFTER_BEATS = 3;
const MISSED_BEATS_MAX = 60;

/** The leader's end of the agents' sessions over NATS, for one term. */
export class NatsAgents {
  readonly #term = randomUUID();
  readonly #peers = new Map<string, Peer>();
  readonly #subscription: Subscription;
  readonly #cancelBeat = every(systemClock, BEAT_MS, () => this.#beat());

  constructor(
    private readonly connection: NatsConnection,
    private readonly subjects: Subjects,
    private readonly initiator: Initiator,
    private readonly leading: () => boolean,
    private readonly log: Log,
  ) {
    this.#subscription = subscribe(
      connection,
      subjects.leader,
      (json) => guarded(log, () => this.#receive(json)),
      (error) => log({ event: 'fault', message: error.message }),
    );
    this.#publish(subjects.everyone, { kind: 'elected', term: this.#term });
  }

  has(instance: string): boolean {
    return this.#peers.has(instance);
  }

  /** With no `message`, this sends the answer to a heartbeat. */
  send(instance: string, message?: ToAgent): void {
    const peer = this.#peers.get(instance);
    if (!peer) return;
    if (message) peer.sent += 1;
    const { session, sent } = peer;
    const envelope = { kind: 'session', term: this.#term, session, sent, message } as const;
    this.#publish(this.subjects.agent(instance), envelope);
  }

  close(): void {
    this.#cancelBeat();
    this.#subscription.unsubscribe();
    this.#peers.clear();
  }

  #publish(subject: string, envelope: Downward): void {
    if (!this.leading()) return;
    guarded(this.log, () => publish(this.connection, subject, JSON.stringify(envelope)));
  }

  #beat(): void {
    for (const [instance, peer] of this.#peers) {
      const member = this.initiator.roster.members.get(instance);
      if (++peer.missedBeats > MISSED_BEATS_MAX) guarded(this.log, () => this.#leave(instance));
      else if (member && peer.missedBeats > SILENT_AFTER_BEATS) member.silent = true;
    }
  }

  /** NATS does not say that a connection has ended, so a crash looks like a freeze. */
  #leave(instance: string): void {
    if (this.#peers.delete(instance)) this.initiator.leave(instance, 'silent');
  }

  #reset({ from, session }: Upward, refusal?: string): void {
    if (refusal) this.log({ event: 'refused', message: refusal });
    this.#publish(this.subjects.agent(from), { kind: 'reset', session, refusal });
  }

  #receive(json: string): void {
    if (!this.leading()) return;
    let envelope: Upward;
    try {
      envelope = decode(upward, json);
    } catch (error) {
      this.log({ event: 'refused', message: `malformed message: ${messageOf(error)}` });
      return;
    }
    const { from, session, sent, message } = envelope;
    const peer = this.#peers.get(from);
    if (message?.type === 'hello') this.#greet(envelope, message);
    else if (peer?.session !== session) this.#reset(envelope);
    else if (sent !== peer.received + (message ? 1 : 0)) {
      this.#leave(from);
      this.#reset(envelope);
    } else {
      peer.received = sent;
      peer.missedBeats = 0;
      if (message?.type === 'goodbye') this.#peers.delete(from);
      if (message) this.initiator.receive(from, message);
      else {
        this.send(from);
        this.initiator.heard(from);
      }
    }
  }

  #greet(envelope: Upward, hello: Hello): void {
    const { from, session, sent } = envelope;
    this.#leave(from);
    if (hello.version !== PROTOCOL_VERSION) {
      this.#reset(envelope, `expected protocol version ${PROTOCOL_VERSION}, got ${hello.version}`);
    } else if (this.initiator.roster.members.size >= LIMITS.agents) {
      this.#reset(envelope, `expected at most ${LIMITS.agents} agents`);
    } else {
      this.#peers.set(from, { session, sent: 0, received: sent, missedBeats: 0 });
      this.send(from, WELCOME);
      this.initiator.join({ ...hello, instance: from });
    }
  }
}

import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import type { Departure } from '../detection/waves/roster.js';
import type { Initiator } from '../initiator/initiator.js';
import { encodeWithin, LIMITS } from '../protocol/limits.js';
import {
  PROTOCOL_VERSION,
  type ToAgent,
  type ToCoordinator,
  WELCOME,
} from '../protocol/messages.js';
import { decode, toCoordinator } from '../protocol/schemas.js';
import { CLOSE, HEARTBEAT_MS, refuse, sendMessage } from '../transport/websocket.js';
import type { Cancel } from '../util/clock.js';
import { every } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import type { TokenBucket } from '../util/token-bucket.js';
import { guarded, guardedClock, type Log } from './log.js';
import { frameFault, messageAllowance, sendWithin, TOO_FAST, tooLarge } from './peers.js';

interface Peer {
  socket: WebSocket;
  instance?: string | undefined;
  service: string;
  missedHeartbeats: number;
  allowance: TokenBucket;
  /** How many messages the agent may send in answer to waves, beyond its allowance. */
  invited: number;
}

/** A frozen agent stays listed, as silent, for this many heartbeats. */
const MISSED_HEARTBEATS_MAX = 60;
const HELLO_HEARTBEATS_MAX = 5;

const encodedWaves = new WeakMap<object, string | undefined>();

/** In a star, every agent gets the same wave, so it is encoded only once. */
function encodeWave(wave: object, bytes: number): string | undefined {
  if (!encodedWaves.has(wave)) encodedWaves.set(wave, encodeWithin(wave, bytes));
  return encodedWaves.get(wave);
}

/** The coordinator's end of the agents' WebSocket connections. */
export class AgentSockets {
  readonly #server = new WebSocketServer({ noServer: true, maxPayload: LIMITS.messageBytes });
  readonly #peers = new Set<Peer>();
  readonly #joined = new Map<string, Peer>();
  readonly #cancelHeartbeat: Cancel;

  constructor(
    private readonly initiator: Initiator,
    private readonly log: Log,
  ) {
    this.#cancelHeartbeat = every(guardedClock(log), HEARTBEAT_MS, () => this.#beat());
  }

  accept(request: IncomingMessage, stream: Duplex, head: Buffer): void {
    this.#server.handleUpgrade(request, stream, head, (socket) => {
      const allowance = messageAllowance();
      const peer: Peer = { socket, service: '', missedHeartbeats: 0, allowance, invited: 0 };
      this.#peers.add(peer);
      this.#limitUntilHello(peer, stream);
      socket.on('message', (data) => guarded(this.log, () => this.#receive(peer, String(data))));
      socket.on('ping', () => this.#admit(peer));
      socket.on('pong', () => {
        const { instance } = peer;
        if (!this.#admit(peer) || instance === undefined) return;
        peer.missedHeartbeats = 0;
        guarded(this.log, () => this.initiator.heard(instance));
      });
      socket.on('error', (error) => this.#refuse(peer, frameFault(error, LIMITS.messageBytes)));
      socket.on('close', () => {
        this.#peers.delete(peer);
        this.#leave(peer);
      });
    });
  }

  send(instance: string, message: ToAgent): void {
    const peer = this.#joined.get(instance);
    if (!peer) return;
    // The agent may answer each wave with a reply and with a request for the next evaluation.
    if (message.type === 'wave') peer.invited = Math.min(LIMITS.messageBurst, peer.invited + 2);
    const encode = message.type === 'wave' ? encodeWave : encodeWithin;
    if (sendWithin(peer.socket, message, LIMITS.messageBytes, encode)) return;
    if (message.type === 'answered') {
      const error = `${tooLarge('a snapshot', LIMITS.messageBytes)}; take it at the coordinator`;
      sendMessage(peer.socket, { type: 'answered', id: message.id, error });
    } else {
      const cause = tooLarge(`a ${message.type}`, LIMITS.messageBytes);
      this.log({ event: 'fault', message: `cannot write to ${peer.service}: ${cause}` });
    }
  }

  close(): void {
    this.#cancelHeartbeat();
    for (const { socket } of this.#peers) {
      socket.close(CLOSE.goingAway);
      socket.terminate();
    }
    this.#server.close();
  }

  #beat(): void {
    for (const peer of this.#peers) {
      const limit = peer.instance === undefined ? HELLO_HEARTBEATS_MAX : MISSED_HEARTBEATS_MAX;
      if (++peer.missedHeartbeats <= limit) peer.socket.ping();
      else {
        this.#leave(peer, 'silent');
        peer.socket.terminate();
      }
    }
  }

  /** Counts bytes as they arrive, so that a stranger's large message is never held whole. */
  #limitUntilHello(peer: Peer, stream: Duplex): void {
    let bytes = 0;
    const count = (chunk: Buffer): void => {
      bytes += chunk.length;
      if (peer.instance === undefined && bytes <= LIMITS.helloBytes) return;
      stream.off('data', count);
      if (peer.instance !== undefined) return;
      this.#refuse(peer, tooLarge('a hello', LIMITS.helloBytes));
      // Closing at once could discard the reason. The heartbeat ends the connection.
      peer.socket.pause();
      peer.missedHeartbeats = HELLO_HEARTBEATS_MAX;
    };
    stream.on('data', count);
  }

  #leave(peer: Peer, departure: Extract<Departure, string> = 'closed'): void {
    const { instance, service } = peer;
    if (instance === undefined) return;
    peer.instance = undefined;
    this.#joined.delete(instance);
    const reason = this.initiator.roster.members.has(instance) ? departure : 'goodbye';
    this.log({ event: 'left', service, instance, reason });
    guarded(this.log, () => this.initiator.leave(instance, departure));
  }

  #refuse(peer: Peer, message: string): void {
    this.log({ event: 'refused', message });
    refuse(peer.socket, message);
    this.#leave(peer);
  }

  #admit(peer: Peer): boolean {
    if (peer.socket.readyState !== peer.socket.OPEN) return false;
    if (peer.invited > 0) peer.invited -= 1;
    else if (!peer.allowance.take()) {
      this.#refuse(peer, TOO_FAST);
      return false;
    }
    return true;
  }

  #receive(peer: Peer, json: string): void {
    if (!this.#admit(peer)) return;
    let message: ToCoordinator;
    try {
      message = decode(toCoordinator, json);
    } catch (error) {
      this.#refuse(peer, `malformed message: ${messageOf(error)}`);
      return;
    }
    const fault = this.#handle(peer, message);
    if (fault !== undefined) this.#refuse(peer, fault);
  }

  /** Returns the reason to close the connection, if there is one. */
  #handle(peer: Peer, message: ToCoordinator): string | undefined {
    const { instance } = peer;
    if (message.type !== 'hello') {
      if (instance === undefined) return 'expected hello first';
      if (message.type === 'reply' && message.reports.some((r) => r.instance !== instance)) {
        return 'expected reports of this agent alone';
      }
      this.initiator.receive(instance, message);
      return undefined;
    }
    if (instance !== undefined) return 'expected hello only once';
    if (message.version !== PROTOCOL_VERSION) {
      return `expected protocol version ${PROTOCOL_VERSION}, got ${message.version}`;
    }
    // An agent may notice a dead connection, and be back, before we notice.
    const stale = this.#joined.get(message.instance);
    if (stale) this.#leave(stale);
    stale?.socket.terminate();
    if (this.#joined.size >= LIMITS.agents) return `expected at most ${LIMITS.agents} agents`;
    peer.instance = message.instance;
    peer.service = message.service;
    this.log({ event: 'joined', service: message.service, instance: message.instance });
    this.#joined.set(message.instance, peer);
    sendMessage(peer.socket, WELCOME);
    this.initiator.join(message);
    return undefined;
  }
}

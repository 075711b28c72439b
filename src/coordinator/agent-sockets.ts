import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import type { Initiator } from '../detection/initiator.js';
import type { Departure } from '../detection/roster.js';
import { LIMITS } from '../protocol/limits.js';
import { PROTOCOL_VERSION, type ToAgent, type ToCoordinator } from '../protocol/messages.js';
import { decode, toCoordinator } from '../protocol/schemas.js';
import { systemClock } from '../transport/system-clock.js';
import { CLOSE, HEARTBEAT_MS, refuse, sendMessage } from '../transport/websocket.js';
import type { Cancel } from '../util/clock.js';
import type { Log } from './log.js';

interface Peer {
  socket: WebSocket;
  instance?: string | undefined;
  missedHeartbeats: number;
}

/** A frozen agent stays listed, as silent, for this many heartbeats. */
const MISSED_HEARTBEATS_MAX = 60;
const HELLO_HEARTBEATS_MAX = 5;

/** The coordinator's end of the agents' WebSocket connections. */
export class AgentSockets {
  readonly #server = new WebSocketServer({ noServer: true, maxPayload: LIMITS.messageBytes });
  readonly #peers = new Set<Peer>();
  readonly #joined = new Map<string, Peer>();
  #cancelHeartbeat: Cancel = this.#beat();

  constructor(
    private readonly initiator: Initiator,
    private readonly log: Log,
  ) {}

  accept(request: IncomingMessage, stream: Duplex, head: Buffer): void {
    this.#server.handleUpgrade(request, stream, head, (socket) => {
      const peer: Peer = { socket, missedHeartbeats: 0 };
      this.#peers.add(peer);
      socket.on('message', (data) => this.#receive(peer, String(data)));
      socket.on('pong', () => {
        if (peer.instance === undefined) return;
        peer.missedHeartbeats = 0;
        this.initiator.heard(peer.instance);
      });
      // The library closes the connection after an error, and that is all there is to do.
      socket.on('error', () => this.#leave(peer));
      socket.on('close', () => {
        this.#peers.delete(peer);
        this.#leave(peer);
      });
    });
  }

  send(instance: string, message: ToAgent): void {
    const peer = this.#joined.get(instance);
    if (peer) sendMessage(peer.socket, message);
  }

  close(): void {
    this.#cancelHeartbeat();
    for (const { socket } of this.#peers) {
      socket.close(CLOSE.goingAway);
      socket.terminate();
    }
    this.#server.close();
  }

  #beat(): Cancel {
    return systemClock.after(HEARTBEAT_MS, () => {
      for (const peer of this.#peers) {
        const limit = peer.instance === undefined ? HELLO_HEARTBEATS_MAX : MISSED_HEARTBEATS_MAX;
        if (++peer.missedHeartbeats <= limit) peer.socket.ping();
        else {
          this.#leave(peer, 'silent');
          peer.socket.terminate();
        }
      }
      this.#cancelHeartbeat = this.#beat();
    });
  }

  #leave(peer: Peer, departure: Departure = 'closed'): void {
    const { instance } = peer;
    if (instance === undefined) return;
    peer.instance = undefined;
    this.#joined.delete(instance);
    this.initiator.leave(instance, departure);
  }

  #receive(peer: Peer, json: string): void {
    if (peer.socket.readyState !== peer.socket.OPEN) return;
    let fault: string | undefined;
    try {
      fault = this.#handle(peer, decode(toCoordinator, json));
    } catch (error) {
      fault = `malformed message: ${(error as Error).message}`;
    }
    if (fault === undefined) return;
    this.#leave(peer);
    this.log({ event: 'refused', message: fault });
    refuse(peer.socket, fault);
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
    peer.instance = message.instance;
    this.#joined.set(message.instance, peer);
    sendMessage(peer.socket, { type: 'welcome', version: PROTOCOL_VERSION });
    this.initiator.join(message);
    return undefined;
  }
}

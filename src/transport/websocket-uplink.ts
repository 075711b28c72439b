import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import { LIMITS } from '../protocol/limits.js';
import type { ToAgent } from '../protocol/messages.js';
import { decode, toAgent } from '../protocol/schemas.js';
import type { Cancel, Clock } from '../util/clock.js';
import { every } from '../util/clock.js';
import { keepAlive } from './system-clock.js';
import type { Session, Uplink, UplinkHost } from './uplink.js';
import { CLOSE, CONNECT_PATH, endpointOf, HEARTBEAT_MS, refuse, sendMessage } from './websocket.js';

const RETRY_MIN_MS = 100;
const RETRY_MAX_MS = 2000;
/** Silence is counted in heartbeats, so that a pause in this process is not blamed on the coordinator. */
const MISSED_HEARTBEATS_MAX = 3;
const CLOSE_TIMEOUT_MS = 250;

/** Dials a coordinator and keeps dialling. Nothing here keeps the process alive. */
export class WebSocketUplink implements Uplink {
  #socket: WebSocket | undefined;
  #session: Session | undefined;
  #cancelTimer: Cancel | undefined;
  #missedHeartbeats = 0;
  #retryMs = RETRY_MIN_MS;
  #joinedBefore = false;
  #closed = false;

  constructor(
    private readonly host: UplinkHost,
    private readonly clock: Clock,
    private readonly url: URL,
    private readonly token: string | undefined,
  ) {
    this.#dial();
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#cancelTimer?.();
    const socket = this.#socket;
    if (!socket) return;
    const release = keepAlive(CLOSE_TIMEOUT_MS * 2);
    const cancel = this.clock.after(CLOSE_TIMEOUT_MS, () => socket.terminate());
    await new Promise((resolve) => socket.once('close', resolve).close(CLOSE.goingAway));
    cancel();
    release();
  }

  #dial(): void {
    const socket = new WebSocket(endpointOf(this.url, CONNECT_PATH), {
      headers: this.token ? { authorization: `Bearer ${this.token}` } : {},
      maxPayload: LIMITS.messageBytes,
      perMessageDeflate: false,
      finishRequest: (request) => request.on('socket', (raw: Socket) => raw.unref()).end(),
    });
    this.#socket = socket;
    this.#missedHeartbeats = 0;
    this.#cancelTimer = every(this.clock, HEARTBEAT_MS, () => {
      if (++this.#missedHeartbeats > MISSED_HEARTBEATS_MAX) socket.terminate();
    });
    socket.on('open', () => {
      const hello = this.host.hello();
      sendMessage(socket, { ...hello, rejoining: hello.rejoining || this.#joinedBefore });
    });
    socket.on('ping', () => {
      this.#missedHeartbeats = 0;
    });
    socket.on('message', (data) => this.#receive(socket, String(data)));
    socket.on('error', (error) => this.#complain(error.message));
    socket.on('close', (code, reason) => {
      if (code === CLOSE.refused) this.#complain(String(reason));
      this.#dropped();
    });
  }

  #complain(cause: string): void {
    if (this.#closed) return;
    this.host.warn(
      `cannot join the coordinator at ${this.url.origin} (${cause || 'no connection'}). ` +
        'Watching this process alone, and trying again.',
    );
  }

  #receive(socket: WebSocket, json: string): void {
    this.#missedHeartbeats = 0;
    let message: ToAgent;
    try {
      message = decode(toAgent, json);
    } catch (error) {
      refuse(socket, `malformed message: ${(error as Error).message}`);
      return;
    }
    if (message.type !== 'welcome') this.#session?.receive(undefined, message);
    else if (!this.#session && !this.#closed) {
      this.#retryMs = RETRY_MIN_MS;
      this.#joinedBefore = true;
      this.#session = this.host.joined((_, reply) => sendMessage(socket, reply), message);
    }
  }

  #dropped(): void {
    this.#cancelTimer?.();
    this.#session?.close();
    this.#socket = this.#session = undefined;
    if (this.#closed) return;
    // Jitter keeps a fleet from coming back all at once.
    const delayMs = this.#retryMs * (0.5 + Math.random() / 2);
    this.#retryMs = Math.min(RETRY_MAX_MS, this.#retryMs * 2);
    this.#cancelTimer = this.clock.after(delayMs, () => this.#dial());
  }
}

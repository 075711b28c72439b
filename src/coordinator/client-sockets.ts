import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import { CAPABILITIES_HEADER, understands } from '../protocol/capabilities.js';
import { type FromClient, fromClient, type ToClient } from '../protocol/client.js';
import { LIMITS } from '../protocol/limits.js';
import { decode } from '../protocol/schemas.js';
import { refuse } from '../transport/websocket.js';
import { messageOf } from '../util/errors.js';
import { parseList } from '../util/settings.js';
import type { Refusal } from './access.js';
import type { WaitingOptions } from './coordinator-api.js';
import type { Log } from './log.js';
import { frameFault, messageAllowance, sendWithin, TOO_FAST, tooLarge } from './peers.js';

const KEEP_ALIVE_MS = 30_000;

/** What a client may call. Each checks its own parameters. */
export type Methods = Record<string, (params: never, waiting: WaitingOptions) => Promise<unknown>>;

/** The coordinator's end of `connect()`. */
export class ClientSockets {
  readonly #server = new WebSocketServer({ noServer: true, maxPayload: LIMITS.callBytes });
  readonly #capabilities = new WeakMap<WebSocket, string[]>();

  constructor(
    private readonly methods: Methods,
    private readonly log: Log,
  ) {}

  refusal(): Refusal | undefined {
    if (this.#server.clients.size < LIMITS.clients) return undefined;
    return { status: 429, error: `expected at most ${LIMITS.clients} clients` };
  }

  accept(request: IncomingMessage, stream: Duplex, head: Buffer): void {
    // A client whose machine has gone must not count against the limit for ever.
    request.socket.setKeepAlive(true, KEEP_ALIVE_MS);
    this.#server.handleUpgrade(request, stream, head, (socket) => {
      this.#capabilities.set(socket, parseList(String(request.headers[CAPABILITIES_HEADER] ?? '')));
      const calls = new Map<number, AbortController>();
      const allowance = messageAllowance();
      const reject = (message: string): void => {
        this.log({ event: 'refused', message });
        refuse(socket, message);
      };
      const admit = (): boolean => {
        if (socket.readyState === socket.OPEN && !allowance.take()) reject(TOO_FAST);
        return socket.readyState === socket.OPEN;
      };
      socket.on('ping', admit);
      socket.on('message', (data) => {
        try {
          if (admit()) this.#receive(socket, calls, decode(fromClient, String(data)));
        } catch (error) {
          reject(`malformed message: ${messageOf(error)}`);
        }
      });
      socket.on('error', (error) => reject(frameFault(error, LIMITS.callBytes)));
      socket.on('close', () => {
        for (const call of calls.values()) call.abort();
      });
    });
  }

  broadcast(message: ToClient): void {
    const name = message.type === 'incident' ? message.incident.kind : message.type;
    for (const socket of this.#server.clients) {
      if (understands(this.#capabilities.get(socket), name))
        sendWithin(socket, message, LIMITS.resultBytes);
    }
  }

  close(): void {
    for (const socket of this.#server.clients) socket.terminate();
    this.#server.close();
  }

  #receive(socket: WebSocket, calls: Map<number, AbortController>, message: FromClient): void {
    const { id } = message;
    if (message.type === 'cancel') {
      calls.get(id)?.abort();
      return;
    }
    if (calls.has(id)) throw new Error('id: expected one that is not in use');
    const send = (reply: ToClient): void => {
      if (sendWithin(socket, reply, LIMITS.resultBytes)) return;
      send({ type: 'error', id, message: tooLarge('a result', LIMITS.resultBytes) });
    };
    const call = new AbortController();
    calls.set(id, call);
    let told = '';
    const onProgress = (reasons: string[]): void => {
      if (told !== reasons.join()) send({ type: 'progress', id, reasons });
      told = reasons.join();
    };
    const run = async (): Promise<unknown> => {
      if (calls.size > LIMITS.watches)
        throw new Error(`expected at most ${LIMITS.watches} calls at once`);
      const method = Object.hasOwn(this.methods, message.method) && this.methods[message.method];
      if (!method) throw new Error(`expected one of ${Object.keys(this.methods).join(', ')}`);
      return method(message.params as never, { signal: call.signal, onProgress });
    };
    run()
      .then((result) => send({ type: 'result', id, result }))
      .catch((error) => send({ type: 'error', id, message: messageOf(error) }))
      .finally(() => calls.delete(id));
  }
}

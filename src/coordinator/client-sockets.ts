import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import { type FromClient, fromClient, type ToClient } from '../protocol/client.js';
import { LIMITS } from '../protocol/limits.js';
import { decode } from '../protocol/schemas.js';
import { refuse, sendMessage } from '../transport/websocket.js';
import { messageOf } from '../util/errors.js';
import type { WaitingOptions } from './coordinator-api.js';
import type { Log } from './log.js';

/** What a client may call. Each checks its own parameters. */
export type Methods = Record<string, (params: never, waiting: WaitingOptions) => Promise<unknown>>;

/** The coordinator's end of `connect()`. */
export class ClientSockets {
  readonly #server = new WebSocketServer({ noServer: true, maxPayload: LIMITS.callBytes });

  constructor(
    private readonly methods: Methods,
    private readonly log: Log,
  ) {}

  accept(request: IncomingMessage, stream: Duplex, head: Buffer): void {
    this.#server.handleUpgrade(request, stream, head, (socket) => {
      const calls = new Map<number, AbortController>();
      socket.on('message', (data) => {
        try {
          this.#receive(socket, calls, decode(fromClient, String(data)));
        } catch (error) {
          const message = `malformed message: ${messageOf(error)}`;
          this.log({ event: 'refused', message });
          refuse(socket, message);
        }
      });
      // The library closes the connection after an error.
      socket.on('error', () => undefined);
      socket.on('close', () => {
        for (const call of calls.values()) call.abort();
      });
    });
  }

  broadcast(message: ToClient): void {
    for (const socket of this.#server.clients) sendMessage(socket, message);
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
    const send = (reply: ToClient): void => sendMessage(socket, reply);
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

import { EventEmitter, once } from 'node:events';
import { WebSocket } from 'ws';
import type { Detection } from '../detection/predicates/predicate.js';
import { CAPABILITIES, CAPABILITIES_HEADER } from '../protocol/capabilities.js';
import { CLIENT_PATH, type FromClient, toClient } from '../protocol/client.js';
import type { Incident } from '../protocol/incident.js';
import type { InvariantStatus } from '../protocol/invariant.js';
import { LIMITS } from '../protocol/limits.js';
import type { Recording } from '../protocol/recording.js';
import { decode } from '../protocol/schemas.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { emitSafely, eventOf } from '../report/emit.js';
import {
  checkRecordSettings,
  checkSnapshotSettings,
  RECORD_OPTIONS,
  SNAPSHOT_OPTIONS,
} from '../slicing/settings.js';
import { retraced, untraced } from '../telemetry/sdk.js';
import { parseCoordinatorUrl } from '../transport/address.js';
import { keepAlive, systemClock } from '../transport/system-clock.js';
import { checkToken } from '../transport/token.js';
import { endpointOf, HEARTBEAT_MS, refuse, sendMessage } from '../transport/websocket.js';
import { Arguments } from '../util/arguments.js';
import type { Cancel } from '../util/clock.js';
import { every } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import type {
  Connection,
  ConnectOptions,
  CoordinatorEvents,
  DrainedOptions,
  RecordOptions,
  SnapshotOptions,
  VirtualTimeOptions,
  WaitingOptions,
} from './coordinator-api.js';
import { servicesOf } from './predicates.js';
import { checkWaiting, VIRTUAL_TIME_OPTIONS, type Waiter, waitFor } from './waiting.js';

const HANDSHAKE_MS = 5000;
const REDIAL_MS = 500;
/** Silence is counted in heartbeats, so that a pause in this process is not blamed on the coordinator. */
const MISSED_HEARTBEATS_MAX = 8;

/** A frozen coordinator keeps its connections open, and only its silence gives it away. */
function dropWhenSilent(socket: WebSocket): void {
  let missed = 0;
  const heard = (): void => {
    missed = 0;
  };
  // Any bytes count, since a pong may be queued behind a large result.
  socket.once('upgrade', (response) => {
    socket.once('open', () => response.socket.on('data', heard));
  });
  const stop = every(systemClock, HEARTBEAT_MS, () => {
    if (socket.readyState === socket.CONNECTING) return;
    if (++missed > MISSED_HEARTBEATS_MAX) socket.terminate();
    else socket.ping();
  });
  socket.once('close', stop);
}

class RemoteCoordinator extends EventEmitter<CoordinatorEvents> implements Connection {
  readonly url: string;
  readonly #address: URL;
  readonly #token: string | undefined;
  readonly #calls = new Map<number, Waiter<unknown>>();
  #socket: WebSocket | undefined;
  #cancelRedial: Cancel | undefined;
  #lastId = 0;
  #closed = false;

  static async open(address: URL, token: string | undefined): Promise<Connection> {
    const connection = new RemoteCoordinator(address, token);
    try {
      await connection.#dial();
      return connection;
    } catch (cause) {
      await connection.close();
      const why = messageOf(cause)
        .replace(/.*\b401$/, 'it expected the right token')
        .replace(/.*: 403$/, 'without a token it answers to loopback names only')
        .replace(/.*: 429$/, `it expected at most ${LIMITS.clients} clients`);
      throw new Error(`connect: cannot reach a coordinator at ${address.origin} (${why})`, {
        cause,
      });
    }
  }

  private constructor(address: URL, token: string | undefined) {
    super();
    this.url = address.origin;
    this.#address = address;
    this.#token = token;
  }

  async #dial(): Promise<void> {
    const socket = untraced(
      () =>
        new WebSocket(endpointOf(this.#address, CLIENT_PATH), {
          headers: {
            [CAPABILITIES_HEADER]: CAPABILITIES.join(),
            ...(this.#token && { authorization: `Bearer ${this.#token}` }),
          },
          handshakeTimeout: HANDSHAKE_MS,
          maxPayload: LIMITS.resultBytes,
          perMessageDeflate: false,
        }),
    );
    this.#socket = socket;
    dropWhenSilent(socket);
    socket.on('message', (data) => retraced(() => this.#receive(socket, String(data))));
    // An error is followed by a close, which is where it is handled.
    socket.on('error', () => undefined);
    socket.on('close', () => this.#dropped());
    await once(socket, 'open');
  }

  check(): Promise<Incident[]> {
    return this.#call('check', {}, {});
  }

  invariants(): Promise<InvariantStatus[]> {
    return this.#call('invariants', {}, {});
  }

  async drained(options: DrainedOptions = {}): Promise<void> {
    const check = checkWaiting('drained', options, ['services']);
    await this.#call('drained', { services: servicesOf(check, options) }, options);
  }

  async detect(name: string, options: WaitingOptions = {}): Promise<Detection> {
    const check = new Arguments('coordinator.detect');
    const expected = "the name of one of the coordinator's predicates, as no code crosses the wire";
    check.expect(typeof name === 'string', expected, name);
    checkWaiting('detect', options, []);
    return this.#call('detect', { name }, options);
  }

  async snapshot(options: SnapshotOptions = {}): Promise<Snapshot> {
    const check = checkWaiting('snapshot', options, SNAPSHOT_OPTIONS);
    return this.#call('snapshot', { ...checkSnapshotSettings(check, options) }, options);
  }

  async record(options: RecordOptions): Promise<Recording> {
    const check = checkWaiting('record', options, RECORD_OPTIONS);
    return this.#call('record', { ...checkRecordSettings(check, options) }, options);
  }

  async virtualTime(options: VirtualTimeOptions = {}): Promise<number> {
    checkWaiting('virtualTime', options, VIRTUAL_TIME_OPTIONS);
    const { clock, timeoutMs, outside } = options;
    return this.#call('virtualTime', { clock, timeoutMs, outside }, options);
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#cancelRedial?.();
    const socket = this.#socket;
    if (socket) await new Promise((resolve) => socket.once('close', resolve).terminate());
  }

  #call<T>(method: string, params: Record<string, unknown>, options: WaitingOptions): Promise<T> {
    return waitFor(`coordinator.${method}`, options, (waiter) => {
      const id = ++this.#lastId;
      const socket = this.#socket;
      const send = (message: FromClient): void => socket && sendMessage(socket, message);
      if (socket?.readyState === WebSocket.OPEN) {
        this.#calls.set(id, waiter as Waiter<unknown>);
        send({ type: 'call', id, method, params });
      } else waiter.reject(this.#unreachable());
      return () => {
        if (this.#calls.delete(id)) send({ type: 'cancel', id });
      };
    });
  }

  #unreachable(): Error {
    return new Error(
      this.#closed ? 'the connection is closed' : `lost the coordinator at ${this.url}`,
    );
  }

  #receive(socket: WebSocket, json: string): void {
    try {
      const message = decode(toClient, json);
      if (message.type === 'incident')
        emitSafely(this, eventOf(message.incident), message.incident);
      else if (message.type === 'violation')
        emitSafely(this, 'violation', { name: message.name, snapshot: message.snapshot });
      else if (message.type === 'invariant') emitSafely(this, 'invariant', message.status);
      else if (message.type === 'progress') this.#calls.get(message.id)?.progress(message.reasons);
      else {
        const waiter = this.#calls.get(message.id);
        this.#calls.delete(message.id);
        if (message.type === 'result') waiter?.resolve(message.result);
        else waiter?.reject(new Error(message.message.replace(/^coordinator\.\w+: /, '')));
      }
    } catch (error) {
      refuse(socket, `malformed message: ${messageOf(error)}`);
    }
  }

  /** Queries under way fail. Events go on once the coordinator is back. */
  #dropped(): void {
    this.#socket = undefined;
    for (const waiter of [...this.#calls.values()]) waiter.reject(this.#unreachable());
    if (this.#closed) return;
    this.#cancelRedial = keepAlive(REDIAL_MS, () => this.#dial().catch(() => undefined));
  }
}

/**
 * The events and queries of a coordinator in another process. It keeps this process alive until closed.
 *
 * @example
 * const coordinator = await connect('http://127.0.0.1:7450');
 * await coordinator.drained({ signal: AbortSignal.timeout(30_000) });
 * await coordinator.close();
 */
export async function connect(
  url: string | URL,
  options: ConnectOptions = {},
): Promise<Connection> {
  const check = new Arguments('connect');
  check.expect(typeof url === 'string' || url instanceof URL, "the coordinator's URL", url);
  check.options(options, ['token']);
  checkToken(check, options.token);
  return RemoteCoordinator.open(parseCoordinatorUrl(url, 'connect'), options.token);
}

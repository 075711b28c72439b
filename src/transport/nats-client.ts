import { unescape as percentDecode } from 'node:querystring';
import type { JetStreamManager, KV, NatsConnection, NatsError, Subscription } from 'nats';
import { Reassembly, toFrames } from './nats-frames.js';

// This file alone knows how `nats` 2 and `@nats-io/*` 3 differ. Elsewhere, 2's types stand for both.

interface JetStream {
  manager: JetStreamManager;
  bucket(name: string, ttl: number): Promise<KV>;
}

const INSTALL = 'run npm install @nats-io/transport-node @nats-io/jetstream @nats-io/kv, or nats@2';

function load<T>(name: string, fallback?: string): T {
  try {
    return require(name) as T;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw error;
    if (fallback) return load(fallback);
    throw new Error(`a fleet needs a NATS client: ${INSTALL}`);
  }
}

/** `bucket` creates a bucket if need be. That can be slow, so `timeout` applies only to its later use. */
export async function openJetStream(
  connection: NatsConnection,
  timeout: number,
): Promise<JetStream> {
  if (typeof connection.jetstreamManager === 'function') {
    const manager = await connection.jetstreamManager({ timeout });
    const bucket: JetStream['bucket'] = async (name, ttl) => {
      await connection.jetstream().views.kv(name, { ttl });
      return manager.jetstream().views.kv(name, { bindOnly: true });
    };
    return { manager, bucket };
  }
  const { jetstreamManager } = load<typeof import('@nats-io/jetstream')>('@nats-io/jetstream');
  const { Kvm } = load<typeof import('@nats-io/kv')>('@nats-io/kv');
  const manager = await jetstreamManager(connection as never, { timeout });
  const bucket = async (name: string, ttl: number): Promise<unknown> => {
    await new Kvm(connection as never).create(name, { ttl });
    return new Kvm(manager.jetstream()).open(name);
  };
  return { manager, bucket } as unknown as JetStream;
}

/** The number that JetStream gave to an error. */
export function codeOf(error: unknown): unknown {
  const { api_error, code } = (error ?? {}) as Partial<NatsError>;
  return api_error?.err_code ?? code;
}

/** The address without its credentials, for messages. */
export function serverOf(url: URL): string {
  return `${url.protocol}//${url.host}`;
}

export function connectNats(
  url: URL,
  token: string | undefined,
  reconnect: boolean,
): Promise<NatsConnection> {
  const [user, pass] = [percentDecode(url.username), percentDecode(url.password)];
  const secret = user || token;
  return load<typeof import('nats')>('nats', '@nats-io/transport-node').connect({
    servers: url.host,
    name: 'stillpoint',
    ...(pass ? { user, pass } : secret ? { token: secret } : {}),
    ...(url.protocol === 'tls:' ? { tls: {} } : {}),
    timeout: 5000,
    pingInterval: 2000,
    reconnect,
    maxReconnectAttempts: -1,
    reconnectTimeWait: 250,
    ignoreAuthErrorAbort: true,
    noAsyncTraces: true,
  });
}

export function publish(connection: NatsConnection, subject: string, json: string): void {
  for (const frame of toFrames(json, connection.info?.max_payload ?? 1024 * 1024))
    connection.publish(subject, frame);
}

export function subscribe(
  connection: NatsConnection,
  subject: string,
  receive: (json: string) => void,
  failed: (error: Error) => void,
): Subscription {
  const reassembly = new Reassembly();
  return connection.subscribe(subject, {
    callback: (error, frame) => {
      if (error) return failed(error);
      const json = reassembly.add(frame.data);
      if (json !== undefined) receive(json);
    },
  });
}

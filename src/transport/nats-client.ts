import { unescape as percentDecode } from 'node:querystring';
import type { NatsConnection, Subscription } from 'nats';
import { Reassembly, toFrames } from './nats-frames.js';

export function loadNats(): typeof import('nats') {
  try {
    return require('nats') as typeof import('nats');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw error;
    throw new Error('a fleet needs the package "nats": run npm install nats@2');
  }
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
  return loadNats().connect({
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

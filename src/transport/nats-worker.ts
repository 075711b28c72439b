import { setTimeout as sleep } from 'node:timers/promises';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { NatsConnection, Subscription } from 'nats';
import { connectNats, publish, subscribe } from './nats-client.js';
import type { Command, LinkData, LinkEvent } from './nats-link.js';

const RETRY_MIN_MS = 100;
const RETRY_MAX_MS = 2000;

const port = parentPort as MessagePort;
const { href, token, flushed } = workerData as LinkData;
const subscriptions = new Map<string, Subscription | undefined>();
let connection: NatsConnection | undefined;

function tell(event: LinkEvent): void {
  port.postMessage(event);
}

function complain(error: unknown): void {
  tell({ type: 'trouble', cause: (error as Error | undefined)?.message ?? 'no connection' });
}

function listen(subject: string): void {
  const receive = (json: string): void => tell({ type: 'message', subject, json });
  subscriptions.set(subject, connection && subscribe(connection, subject, receive, complain));
}

async function obey(command: Command): Promise<void> {
  if (command.type === 'publish') {
    if (connection) publish(connection, command.subject, command.json);
  } else if (command.type === 'subscribe') listen(command.subject);
  else if (command.type === 'unsubscribe') {
    subscriptions.get(command.subject)?.unsubscribe();
    subscriptions.delete(command.subject);
  } else {
    await connection?.flush().catch(complain);
    Atomics.store(flushed, 0, command.id);
    Atomics.notify(flushed, 0);
    tell({ type: 'flushed', id: command.id });
  }
}

async function keepConnected(): Promise<never> {
  for (let retryMs = RETRY_MIN_MS; ; retryMs = Math.min(RETRY_MAX_MS, retryMs * 2)) {
    try {
      connection = await connectNats(new URL(href), token, false);
      retryMs = RETRY_MIN_MS;
      for (const subject of subscriptions.keys()) listen(subject);
      tell({ type: 'up' });
      complain(await connection.closed());
    } catch (error) {
      complain(error);
    }
    connection = undefined;
    tell({ type: 'down' });
    await sleep(retryMs * (0.5 + Math.random() / 2));
  }
}

port.on('message', (command: Command) => void obey(command).catch(complain));
void keepConnected();

import { once } from 'node:events';
import { createRequire } from 'node:module';
import { connect, createServer, type Socket } from 'node:net';
import { instrumentAmqplib } from 'stillpoint/amqplib';
import { expect, onTestFinished } from 'vitest';
import { until } from '../support/processes.js';
import { SERVERS, uniqueName } from '../support/servers.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';

export const load = createRequire(import.meta.url);
export const LIBRARIES = ['amqplib', 'amqplib0'];
export const body = Buffer.from('same');

/** A coordinator, an instrumented service, and a channel that no agent sees. */
export async function scene(library: string, options = {}) {
  const amqp = load(library);
  const { coordinator, heard } = await startCoordinator();
  const plain = await amqp.connect(SERVERS.rabbitmq, { noDelay: true });
  const admin = await plain.createChannel();
  const queues: string[] = [];
  onTestFinished(async () => {
    for (const name of queues) await admin.deleteQueue(name);
    await plain.close();
  });
  const queue = async (settings = {}) => {
    const name = uniqueName('amqp');
    queues.push(name);
    await admin.assertQueue(name, { durable: false, ...settings });
    return name;
  };
  const join = async (
    service: string,
    url = SERVERS.rabbitmq,
    socketOptions = { noDelay: true },
  ) => {
    const { agent } = startAgent({ service, coordinator: coordinator.url, suspectAfterMs: 100 });
    await agent.ready;
    const connection = instrumentAmqplib(agent, await amqp.connect(url, socketOptions), options);
    connection.on('error', () => {});
    onTestFinished(() => connection.close().catch(() => {}));
    return { agent, connection, channel: await connection.createChannel() };
  };
  const drained = () => coordinator.drained({ signal: AbortSignal.timeout(10_000) });
  /** Proves that drained() is held up, and by what. */
  const busyWith = async (reason: RegExp) => {
    const stop = new AbortController();
    const outcome = coordinator.drained({
      signal: AbortSignal.any([stop.signal, AbortSignal.timeout(10_000)]),
      onProgress: (reasons) => reason.test(String(reasons)) && stop.abort(),
    });
    await expect(outcome).rejects.toThrow(reason);
  };
  const ready = (name: string, count: number) =>
    until(async () => (await admin.checkQueue(name)).messageCount === count);
  return {
    coordinator,
    heard,
    admin,
    queue,
    join,
    drained,
    busyWith,
    ready,
    ...(await join('app')),
  };
}

/** A way to the broker that the test can cut. */
export async function startRelay() {
  const url = new URL(SERVERS.rabbitmq);
  const { hostname, port } = url;
  const sockets: Socket[] = [];
  const server = createServer((near) => {
    const far = connect(Number(port), hostname);
    for (const socket of [near, far]) sockets.push(socket.setNoDelay().on('error', () => {}));
    near.pipe(far).pipe(near);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const cut = () => {
    for (const socket of sockets.splice(0)) socket.destroy();
  };
  onTestFinished(() => {
    cut();
    server.close();
  });
  url.host = `127.0.0.1:${(server.address() as { port: number }).port}`;
  const freeze = () => sockets.map((socket) => socket.cork());
  const thaw = () => sockets.map((socket) => socket.uncork());
  return { url: url.href, cut, freeze, thaw };
}

import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import type { Agent } from 'stillpoint';
import { onTestFinished } from 'vitest';
import { messageFrom, startProgram, until } from '../support/processes.js';

/** Listens on a free loopback port until the test ends. */
export async function listen(server: http.Server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  return (server.address() as net.AddressInfo).port;
}

export const serve = (listener: any) => listen(http.createServer(listener));

export const requestText = (path: string, headers = '', method = 'GET') =>
  `${method} ${path} HTTP/1.1\r\nHost: test\r\n${headers}\r\n`;

/** A connection that no client adapter sees. */
export function dial(port: number, socket = net.connect(port, '127.0.0.1')) {
  const client = {
    socket,
    received: '',
    get: (path: string) => socket.write(requestText(path)),
    hears: (text: string) => until(() => client.received.includes(text), text),
  };
  socket.on('data', (chunk) => (client.received += chunk));
  socket.on('error', () => {});
  onTestFinished(() => void socket.destroy());
  return client;
}

export const handlerNames = (agent: Agent) =>
  agent
    .inspect()
    .tasks.filter((task) => task.kind === 'handler')
    .map((task) => task.name);

export const noTasksLeft = (agent: Agent) => until(() => agent.inspect().tasks.length === 0);

/** A lock with one slot. Taking it inside itself is a deadlock. */
export function lockOf(agent: Agent) {
  const resource = agent.resource({ name: 'lock', capacity: 1 });
  let tail: Promise<unknown> = Promise.resolve();
  return (fn: () => unknown) =>
    resource.scope(fn, (body) => {
      const result = tail.then(body);
      tail = result.catch(() => {});
      return result;
    });
}

/** Who hears of each rejected handler, in a process without Stillpoint and in one with it. */
export function rejectionsUnder(host: string) {
  const file = 'test/adapters/fixtures/server-rejections.cjs';
  return Promise.all(
    ['plain', 'instrumented'].map((mode) =>
      messageFrom(startProgram(file, { args: [host, mode] })),
    ),
  );
}

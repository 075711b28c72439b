import { hasSubscribers } from 'node:diagnostics_channel';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import tls from 'node:tls';
import { instrumentHttp } from 'stillpoint/http';
import { expect, test } from 'vitest';
import { until } from '../support/processes.js';
import { startAgent } from '../support/stillpoint.js';
import {
  dial,
  handlerNames,
  listen,
  lockOf,
  noTasksLeft,
  rejectionsUnder,
  requestText,
  serve,
} from './server-support.js';

/** An instrumented agent, and what the adapter tells its channels. */
function watchedAgent() {
  const { agent, heard } = startAgent();
  const received: any[] = [];
  const addresses: string[] = [];
  const makeChannel = agent.channel.bind(agent);
  agent.channel = (options) => {
    const channel = makeChannel(options);
    return {
      call: (call) => channel.call(call),
      listen: (address) => void addresses.push(address),
      receive(request) {
        received.push(request);
        return channel.receive(request);
      },
    };
  };
  instrumentHttp(agent);
  const ordinals = () => received.map((request) => request.key()?.match(/#(\d+)/)[1]);
  return { agent, heard, received, addresses, ordinals };
}

const echoPath = (req: any, res: any) => res.end(req.url);

test('numbers the requests of each connection, those that Node answers included', async () => {
  const { agent, ordinals, addresses } = watchedAgent();
  const port = await serve(echoPath);
  const first = dial(port);
  first.get('/one');
  first.socket.write(requestText('/refused', 'Expect: nonsense\r\n'));
  first.socket.write(requestText('/three', 'Expect: 100-continue\r\n'));
  await first.hears('/three');
  const second = dial(port);
  second.get('/other');
  await second.hears('/other');
  expect(ordinals()).toEqual(['1', '3', '1']);
  expect(addresses).toEqual([`http:${port}`]);
  await noTasksLeft(agent);
});

test('numbers requests over TLS', async () => {
  const { ordinals } = watchedAgent();
  // A pre-shared key needs no certificate.
  const psk = Buffer.alloc(16, 1);
  const cipher = { ciphers: 'PSK-AES128-GCM-SHA256', maxVersion: 'TLSv1.2' } as const;
  const port = await listen(https.createServer({ ...cipher, pskCallback: () => psk }, echoPath));
  const socket = tls.connect(port, '127.0.0.1', {
    ...cipher,
    pskCallback: () => ({ psk, identity: 'test' }),
    checkServerIdentity: () => undefined,
  });
  const client = dial(port, socket);
  client.get('/one');
  client.get('/two');
  await client.hears('/two');
  expect(ordinals()).toEqual(['1', '2']);
});

test('has a key only while some agent has counted since the connection began', async () => {
  const first = watchedAgent();
  const client = dial(await serve(echoPath));
  const visit = (path: string) => {
    client.get(path);
    return client.hears(path);
  };
  await visit('/one');
  const second = watchedAgent();
  await first.agent.close();
  await visit('/two');
  expect(second.ordinals()).toEqual(['2']);

  await second.agent.close();
  await visit('/three');
  const third = watchedAgent();
  await visit('/four');
  expect(third.ordinals()).toEqual([undefined]);
});

test('a request is answered once its headers are sent or its client has left', async () => {
  const { agent, received } = watchedAgent();
  const responses: http.ServerResponse[] = [];
  const client = dial(await serve((_req: any, res: any) => responses.push(res)));
  client.get('/one?token=secret');
  client.get('/pipelined');
  await until(() => responses.length === 2);
  const answered = () => received.map((request) => request.answered());
  expect(handlerNames(agent)).toEqual(['GET /one', 'GET /pipelined']);
  expect(answered()).toEqual([false, false]);
  responses[0]!.flushHeaders();
  expect(answered()).toEqual([true, false]);
  client.socket.destroy();
  await until(() => handlerNames(agent).length === 1);
  expect(answered()).toEqual([true, true]);
  responses[1]!.end();
  await noTasksLeft(agent);
});

test('checkContinue and request share a task, and an upgrade has none', async () => {
  const { received } = watchedAgent();
  const server = http.createServer(echoPath);
  server.on('checkContinue', (req, res) => {
    res.writeContinue();
    setImmediate(() => server.emit('request', req, res));
  });
  server.on('upgrade', (_req, socket) => socket.end('upgraded'));
  const client = dial(await listen(server));
  client.socket.write(requestText('/continued', 'Expect: 100-continue\r\n'));
  await client.hears('/continued');
  client.socket.write(requestText('/', 'Connection: upgrade\r\nUpgrade: test\r\n'));
  await client.hears('upgraded');
  expect(received.map((request) => request.name())).toEqual(['GET /continued']);
});

test('confirms a deadlock in an async listener', async () => {
  const { agent, heard } = watchedAgent();
  const lock = lockOf(agent);
  const port = await serve(async () => {
    await lock(async () => {
      await lock(() => {});
    });
  });
  dial(port).get('/twice');
  const incident = await until(() => heard.deadlock[0]);
  expect(incident.verdict).toBe('confirmed');
  expect(incident.tasks[0]!.name).toBe('GET /twice');
});

test('listeners keep their order, their this and their identity', async () => {
  watchedAgent();
  const server = http.createServer();
  const seen: unknown[] = [];
  server.once('request', function (this: unknown) {
    seen.push(this === server, server.listeners('request'));
  });
  server.on('request', echoPath);
  const client = dial(await listen(server));
  client.get('/one');
  client.get('/two');
  await client.hears('/two');
  expect(seen).toEqual([true, [echoPath]]);
  expect(server.listeners('request')).toEqual([echoPath]);
});

test.each([
  ['http', 'unhandled /delegate-thenable'],
  ['capture', '500 /caught'],
])('leaves each rejection as it was under %s', async (host, expected) => {
  const [plain, instrumented] = await rejectionsUnder(host);
  expect(instrumented).toEqual(plain);
  expect(plain).toContain(expected);
});

test('close undoes everything, and a request under way is still answered', async () => {
  const emits = () => [http.Server.prototype.emit, https.Server.prototype.emit];
  const before = emits();
  const { agent } = watchedAgent();
  const server = http.createServer();
  const client = dial(await listen(server));
  client.get('/');
  const [, res] = await once(server, 'request');
  await agent.close();
  expect(emits()).toEqual(before);
  expect(hasSubscribers('http.server.request.start')).toBe(false);
  expect(hasSubscribers('net.server.socket')).toBe(false);
  res.end('done');
  await client.hears('done');
});

import { hasSubscribers } from 'node:diagnostics_channel';
import { once } from 'node:events';
import http, { get as namedGet } from 'node:http';
import https from 'node:https';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { instrumentHttp } from 'stillpoint/http';
import { expect, onTestFinished, test } from 'vitest';
import { pathOf, requestKey } from '../../adapters/http/identity/connection.js';
import { until } from '../support/processes.js';
import { lineOf, startAgent } from '../support/stillpoint.js';
import { callsOf, startScene } from './http-scene.js';
import { serve } from './server-support.js';

async function start(tls?: https.ServerOptions) {
  const scene = await startScene(tls);
  instrumentHttp(scene.agent);
  return scene;
}

async function bodyOf(request: http.ClientRequest) {
  const [response] = await once(request, 'response');
  return text(response);
}

function oneSocket() {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  return { agent };
}

test('suspects a deadlock through a named import, and names the line', async () => {
  const { holding, deadlock, url, host } = await start();
  holding(async () => {
    await bodyOf(namedGet(`${url}/locked?token=hush`, { auth: 'me:hush' })); // call
  });
  expect(callsOf(await deadlock('suspected'))).toMatchObject([
    { label: `GET ${host}/locked`, site: { line: lineOf(__filename, 'call') } },
  ]);
});

test.each<[string, (url: URL) => http.ClientRequest]>([
  [
    'an upload that has not ended',
    (url) => {
      const request = http.request(url, { method: 'POST' });
      request.write('x');
      return request;
    },
  ],
  [
    'a connection of its own',
    (url) => http.get(url, { createConnection: () => connect(+url.port, url.hostname) }),
  ],
  ['another Host header', (url) => http.get(url, { headers: { host: 'billing' } })],
])('links a request with %s', async (_name, send) => {
  const { holding, deadlock, url } = await start();
  holding(async () => await bodyOf(send(new URL('/locked', url))));
  expect(callsOf(await deadlock('suspected'))).toHaveLength(1);
});

test('links a request over a reused TLS connection', async () => {
  // A shared key, so that the test needs no certificate.
  const psk = Buffer.alloc(16, 1);
  const tls = { ciphers: 'PSK+HIGH', maxVersion: 'TLSv1.2' } as const;
  const { holding, deadlock, url, arrived } = await start({ ...tls, pskCallback: () => psk });
  const agent = new https.Agent({
    ...tls,
    keepAlive: true,
    maxSockets: 1,
    pskCallback: () => ({ psk, identity: 'test' }),
    checkServerIdentity: () => undefined,
  });
  await bodyOf(https.get(`${url}/ok`, { agent }));
  holding(async () => await bodyOf(https.get(`${url}/locked`, { agent })));
  await deadlock('suspected');
  expect(arrived[1].port).toBe(arrived[0].port);
});

test('says nothing of a slow handler', async () => {
  const { holding, expectSilence, slow, url } = await start();
  const result = holding(async () => await bodyOf(http.get(`${url}/slow`)));
  const behind = bodyOf(http.get(`${url}/locked`));
  await expectSilence('/slow');
  slow.open();
  expect([await result, await behind]).toEqual(['slow', 'locked']);
});

test('gives a queued request to its own task, and does not count one aborted in line', async () => {
  const { agent, holding, deadlock, slow, url, arrived, waits } = await start();
  const options = oneSocket();
  agent.task('first', () => bodyOf(http.get(`${url}/slow`, options)));
  const aborted = http.get(`${url}/ok`, options).on('error', () => {});
  holding(async () => await bodyOf(http.get(`${url}/locked`, options)));
  await until(() => waits().some((label) => label.endsWith('/locked')));
  aborted.destroy();
  slow.open();
  expect((await deadlock('suspected')).tasks.map((task) => task.name)).not.toContain('first');
  expect(arrived).toEqual([arrived[0], { path: '/locked', port: arrived[0].port }]);
});

test('ends the wait when the response begins, or the request fails', async () => {
  const { agent, url, waits, slow } = await start();
  await agent.task('caller', async () => {
    const [response] = await once(http.get(`${url}/stream`), 'response');
    expect(waits()).toEqual([]);
    const failing = http.get(`${url}/slow`);
    expect(waits()).toHaveLength(1);
    // An added listener would swallow an error, or keep an unread response from being discarded.
    expect([failing.listenerCount('error'), failing.listenerCount('response')]).toEqual([0, 0]);
    await once(failing.destroy(), 'error');
    expect(waits()).toEqual([]);
    slow.open();
    expect(await text(response)).toBe('first last');
  });
});

test('never records an upgrade or a tunnel', async () => {
  const { agent, url, sent } = await start();
  await agent.task('caller', async () => {
    const upgrade = http.get(url, { headers: { connection: 'upgrade', upgrade: 'websocket' } });
    const tunnel = http.request(url, { method: 'CONNECT' }).end();
    expect(sent()).toBe(0);
    await Promise.all([upgrade, tunnel].map((request) => once(request.destroy(), 'error')));
  });
});

test('watches the transports until the last agent closes', async () => {
  const { onSocket } = http.ClientRequest.prototype;
  const first = startAgent().agent;
  instrumentHttp(first);
  const { agent, holding, deadlock, url } = await start();
  await first.close();
  holding(async () => await bodyOf(http.get(`${url}/locked`)));
  await deadlock('suspected');
  await agent.close();
  expect(http.ClientRequest.prototype.onSocket).toBe(onSocket);
  expect(hasSubscribers('undici:request:create')).toBe(false);
});

test('both ends of a connection arrive at one key', () => {
  const end = (
    localAddress: string,
    localPort: number,
    remoteAddress: string,
    remotePort: number,
  ) => ({
    destroyed: false,
    localAddress,
    localPort,
    remoteAddress,
    remotePort,
  });
  const client = end('10.0.0.1', 5000, '10.0.0.2', 80);
  const key = requestKey(client, 'client', 1);
  expect(requestKey(end('::ffff:10.0.0.2', 80, '::ffff:10.0.0.1', 5000), 'server', 1)).toBe(key);
  expect(requestKey(client, 'client', 2)).not.toBe(key);
  expect(requestKey({ ...client, localPort: undefined }, 'client', 1)).toBeUndefined();
  expect(requestKey(end('127.0.0.1', 5000, '127.0.0.1', 80), 'client', 1)).toMatch(/@\w{16}$/);
});

test.each([
  ['/a/b?c=/d#e', '/a/b'],
  ['http://me:hush@host:80/a#b', '/a'],
  ['https://host?a=/b', '/'],
])('the path of %s is %s', (url, path) => {
  expect(pathOf(url)).toBe(path);
});

test('a request that was queued under an earlier agent is counted on its connection', async () => {
  const earlier = startAgent().agent;
  instrumentHttp(earlier);
  const { agent: pool } = oneSocket();
  const port = await serve(
    (request: any, response: any) => request.url === '/park' || response.end(),
  );
  const get = (path: string) => http.get({ host: '127.0.0.1', port, path, agent: pool });
  get('/park').on('error', () => {});
  const queued = bodyOf(get('/queued'));
  await earlier.close();

  const { agent } = startAgent();
  const links: any[] = [];
  const makeChannel = agent.channel.bind(agent);
  agent.channel = (options) => {
    const channel = makeChannel(options);
    const begin = channel.call.bind(channel);
    channel.call = (call) => {
      const wait = begin(call);
      return Object.assign(wait, { link: (link: unknown) => link && links.push(link) });
    };
    return channel;
  };
  instrumentHttp(agent);
  // The second socket serves the newcomer, then the queued request, then the last.
  pool.maxSockets = 2;
  await bodyOf(get('/overtaking'));
  await queued;
  await bodyOf(get('/last'));
  expect(links.map((link) => link.key().match(/#(\d+)/)[1])).toEqual(['1', '3']);
});

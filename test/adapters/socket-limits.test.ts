import { once } from 'node:events';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import axios from 'axios';
import express from 'express';
import type { AgentOptions } from 'stillpoint';
import { instrumentAxios } from 'stillpoint/axios';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentFetch } from 'stillpoint/fetch';
import { instrumentHttp } from 'stillpoint/http';
import type { Dispatcher } from 'undici';
import { describe, expect, onTestFinished, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { gate, lineOf, startAgent, startCoordinator } from '../support/stillpoint.js';

// Node's own Agent is the global dispatcher only if fetch is used before the package loads.
await fetch('data:,');
const bundledAgent = [2, 1]
  .map((version) => (globalThis as any)[Symbol.for(`undici.globalDispatcher.${version}`)])
  .find(Boolean);
const undici = await import('undici');

/** Its result resolves when the response begins, with the function that reads its body. */
type Client = (agent: any, url: string, size: number) => (path: string) => Promise<() => any>;

const viaAxios =
  (limits: (size: number) => http.AgentOptions): Client =>
  (agent, baseURL, size) => {
    const httpAgent = new http.Agent(limits(size));
    onTestFinished(() => httpAgent.destroy());
    const client = instrumentAxios(agent, axios.create({ baseURL, httpAgent, proxy: false }));
    return async (path) => {
      const { data } = await client.get(path, { responseType: 'stream' }); // axios
      return async () => (await data.toArray()).join('');
    };
  };

const viaFetch =
  (create: (url: string, connections: number) => Dispatcher): Client =>
  (agent, url, size) => {
    instrumentFetch(agent);
    const dispatcher = create(url, size);
    onTestFinished(() => dispatcher.destroy());
    return async (path) => {
      const response = await fetch(url + path, { dispatcher } as any); // fetch
      return () => response.text();
    };
  };

async function start(client: Client, size: number, options: AgentOptions = {}) {
  const { coordinator } = await startCoordinator();
  const { agent, heard } = startAgent({
    coordinator: coordinator.url,
    suspectAfterMs: 200,
    ...options,
  });
  const [go, end] = [gate(), gate()];
  const arrived: http.IncomingMessage[] = [];
  const app = instrumentExpress(agent, express());
  app.use((request, _response, next) => {
    arrived.push(request);
    next();
  });
  app.get('/ok', (_request, response) => void response.send('ok'));
  app.get('/back', async (_request, response) => {
    await go.opened;
    response.send(await get('/ok').catch((error) => error.code));
  });
  app.get('/body', async (_request, response) => {
    response.write('first ');
    await end.opened;
    response.end('last');
  });
  const server = http.createServer(app);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  await agent.ready;
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const open = client(agent, url, size);
  const get = async (path: string) => await (await open(path))();
  const task = (name: string, path: string) =>
    agent.task(name, () => get(path)).catch((error) => error.code);
  const held = () => agent.inspect().resources.reduce((sum, { held }) => sum + held, 0);
  return { agent, heard, coordinator, go, end, arrived, url, open, get, task, held };
}

describe.each<[string, string, number, Client]>([
  ['maxSockets', 'axios', 2, viaAxios((maxSockets) => ({ maxSockets, keepAlive: true }))],
  ['maxTotalSockets', 'axios', 2, viaAxios((maxTotalSockets) => ({ maxTotalSockets }))],
  ['both limits', 'axios', 2, viaAxios((size) => ({ maxSockets: 9, maxTotalSockets: size }))],
  ['a Pool', 'fetch', 2, viaFetch((url, connections) => new undici.Pool(url, { connections }))],
  ['an Agent', 'fetch', 2, viaFetch((_, connections) => new undici.Agent({ connections }))],
  ['one Client', 'fetch', 1, viaFetch((_, connections) => new undici.Agent({ connections }))],
  [
    'the bundled undici',
    'fetch',
    2,
    viaFetch((_, connections) => {
      const { constructor: Agent } = bundledAgent;
      return new Agent({ connections });
    }),
  ],
])('%s', (_title, tag, size, client) => {
  async function fill(spare: number, options?: AgentOptions) {
    const scene = await start(client, size + spare, options);
    const results = Array.from({ length: size }, () => scene.task('caller', '/back'));
    await until(() => scene.arrived.length === size);
    scene.go.open();
    return { ...scene, results: Promise.all(results) };
  }

  test('confirms a call back into sockets that its callers fill', async () => {
    const { heard } = await fill(0);
    const incident = await until(() => heard.deadlock[0]);
    expect(incident).toMatchObject({ verdict: 'confirmed', resources: [{ capacity: size }] });
    const waits = incident.tasks.flatMap((task) => task.waits);
    expect(waits.find(({ kind }) => kind === 'slot')?.site?.line).toBe(lineOf(__filename, tag));
  });

  test('says nothing with a socket to spare', async () => {
    const { heard, results, held } = await fill(1);
    expect(await results).toEqual(Array(size).fill('ok'));
    await until(() => held() === 0);
    expect(heard.deadlock).toEqual([]);
  });

  test('breaks one request in line, and never sends it', async () => {
    const { results, held, get, arrived } = await fill(0, { break: 'confirmed' });
    const failed = (await results).filter((result) => result !== 'ok');
    expect(failed).toEqual(['STILLPOINT_DEADLOCK']);
    expect(await get('/ok')).toBe('ok');
    expect(arrived.filter(({ url }) => url === '/ok')).toHaveLength(size);
    await until(() => held() === 0);
  });

  test('reports bodies that are never read as a leak', async () => {
    const { agent, heard, open, task, end } = await start(client, size);
    const unread = [];
    for (let i = 0; i < size; i++) unread.push(await agent.task('careless', () => open('/body')));
    const waiter = task('waiter', '/ok');
    const holds = (await until(() => heard.leak[0])).tasks.flatMap((found) => found.holds);
    expect(holds[0]).toMatchObject({ manual: true, site: { line: lineOf(__filename, tag) } });
    end.open();
    await Promise.all(unread.map((read) => read()));
    expect(await waiter).toBe('ok');
  });

  test.each(['has ended', 'waits for a socket'])('lets a task that %s read on', async (state) => {
    const { agent, heard, coordinator, open, get, task, end } = await start(client, size);
    const bodies: Promise<string>[] = [];
    const reader = agent.task('reader', async () => {
      for (let i = 0; i < size; i++) bodies.push((await open('/body'))());
      if (state !== 'has ended') await get('/ok');
    });
    await until(() => bodies.length === size);
    const waiter = task('waiter', '/ok');
    await sleep(300);
    expect(await coordinator.check()).toEqual([]);
    end.open();
    expect(await Promise.all(bodies)).toEqual(Array(size).fill('first last'));
    await Promise.all([reader, waiter]);
    expect([...heard.leak, ...heard.deadlock]).toEqual([]);
  });

  test('links a request that has waited to its own task', async () => {
    const { heard, task, go, end, arrived } = await start(client, size);
    for (let i = 0; i < size; i++) task('early', '/body');
    await until(() => arrived.length === size);
    for (let i = 0; i < size; i++) task(`late ${i}`, '/back');
    await sleep(20);
    end.open();
    await until(() => arrived.length === 2 * size);
    go.open();
    const { verdict, tasks } = await until(() => heard.deadlock[0]);
    expect(verdict).toBe('confirmed');
    const callers = new Set(tasks.map(({ name }) => name).filter((name) => name !== 'GET /back'));
    expect([...callers].sort()).toEqual(Array.from({ length: size }, (_, i) => `late ${i}`));
  });

  test('raises nothing under saturation, and changes no header', async () => {
    const { agent, heard, task, get, held, arrived } = await start(client, size);
    const results = await Promise.all(Array.from({ length: 40 }, () => task('load', '/ok')));
    expect(results).toEqual(Array(40).fill('ok'));
    await until(() => held() === 0 && agent.inspect().tasks.length === 0);
    expect([...heard.deadlock, ...heard.leak, ...heard.stall]).toEqual([]);
    await agent.close();
    await get('/ok');
    expect(arrived[0].rawHeaders).toEqual(arrived[40].rawHeaders);
  });
});

test('makes no resource where there is no limit', async () => {
  const { agent, url, get } = await start(
    viaAxios(() => ({})),
    0,
  );
  instrumentFetch(agent);
  await Promise.all([get('/ok'), fetch(`${url}/ok`).then((response) => response.text())]);
  expect(agent.inspect().resources).toEqual([]);
});

test("breaks a node:http request in line through its 'error' event", async () => {
  const viaHttp: Client = (agent, url, maxSockets) => {
    instrumentHttp(agent);
    const options = { agent: new http.Agent({ maxSockets }) };
    return async (path) => {
      const [response] = await once(http.get(url + path, options), 'response');
      return async () => (await response.toArray()).join('');
    };
  };
  const { task, go, arrived } = await start(viaHttp, 1, { break: 'suspected' });
  go.open();
  expect(await task('caller', '/back')).toBe('STILLPOINT_DEADLOCK');
  expect(await task('next', '/ok')).toBe('ok');
  expect(arrived).toHaveLength(2);
});

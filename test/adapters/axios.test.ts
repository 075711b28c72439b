import { text } from 'node:stream/consumers';
import axios, { type AxiosInstance } from 'axios';
import { instrumentAxios } from 'stillpoint/axios';
import { instrumentFetch } from 'stillpoint/fetch';
import { instrumentHttp } from 'stillpoint/http';
import { describe, expect, test } from 'vitest';
import { until } from '../support/processes.js';
import { lineOf, startAgent } from '../support/stillpoint.js';
import { callsOf, startScene } from './http-scene.js';

describe.each(['http', 'fetch'] as const)('axios with its %s adapter', (adapter) => {
  async function start() {
    const scene = await startScene();
    const client = instrumentAxios(scene.agent, axios.create({ adapter, baseURL: scene.url }));
    return { ...scene, client };
  }

  test.each<[string, (client: AxiosInstance) => Promise<unknown>]>([
    ['instance(config)', (client) => client({ url: '/locked' })],
    ['instance(url)', (client) => client('locked')],
    ['request', (client) => client.request({ url: '/locked' })],
    ['post', (client) => client.post('/locked', { a: 1 })],
    ['postForm', (client) => client.postForm('/locked', { a: 1 })],
    ['a redirect', (client) => client.post('/to/locked')],
    ['an instance that it created', (client) => client.create().get('/locked')],
  ])('confirms a deadlock through %s', async (_name, send) => {
    const { client, holding, deadlock } = await start();
    holding(async () => await send(client));
    expect(callsOf(await deadlock())).toHaveLength(1);
  });

  test('names the line and the request, and no secret', async () => {
    const { client, holding, deadlock, host } = await start();
    holding(async () => {
      await client.get(`http://me:hush@${host}/locked?a=hush`, { params: { b: 'hush' } }); // call
    });
    const incident = await deadlock();
    expect(callsOf(incident)).toMatchObject([
      { label: `GET ${host}/locked`, site: { line: lineOf(__filename, 'call') } },
    ]);
    expect(JSON.stringify(incident)).not.toContain('hush');
  });

  test('says nothing of a slow handler', async () => {
    const { client, holding, expectSilence, slow, mutex } = await start();
    const result = holding(async () => (await client.get('/to/slow')).data);
    const behind = client.get('/locked');
    await expectSilence('/slow');
    expect(mutex.isLocked()).toBe(true);
    slow.open();
    expect([await result, (await behind).data]).toEqual(['slow', 'locked']);
  });

  test.each([true, false])('follows a rewriting interceptor (legacy order: %s)', async (legacy) => {
    const { agent, url, holding, deadlock } = await startScene();
    const transitional = { legacyInterceptorReqResOrdering: legacy };
    const client = axios.create({ adapter, transitional });
    client.interceptors.request.use(async (config) => ({ ...config, baseURL: url }));
    instrumentAxios(agent, client);
    client.interceptors.request.use((config) => ({ ...config, url: '/locked' }));
    holding(async () => await client.get('/ok'));
    expect(callsOf(await deadlock())[0].label).toMatch(/\/locked$/);
  });

  test('confirms a deadlock in a call that an interceptor awaits', async () => {
    const { client, holding, deadlock } = await start();
    client.interceptors.request.use(async (config) => {
      if (config.url === '/ok') await client.get('/locked');
      return config;
    });
    holding(async () => await client.get('/ok'));
    expect(callsOf(await deadlock()).map((call) => call.label)).toContainEqual(
      expect.stringMatching(/\/locked$/),
    );
  });

  test('confirms a deadlock in a retry', async () => {
    const { client, holding, deadlock } = await start();
    client.interceptors.response.use(null, (error) =>
      error.status === 503 ? client({ ...error.config, url: '/locked' }) : Promise.reject(error),
    );
    holding(async () => await client.get('/fail'));
    expect((await deadlock()).resources).toMatchObject([{ name: 'lock' }]);
  });

  test.each(['request', 'response'] as const)(
    'does not take for its own what a %s interceptor sends through another client',
    async (side) => {
      const { client, holding, expectSilence, slow, url } = await start();
      const other = axios.create({ adapter });
      let aside: Promise<unknown> | undefined;
      client.interceptors[side].use(async (value: any) => {
        aside = other.get(`${url}/locked`);
        await slow.opened;
        return value;
      });
      // Each is the request that the call could be expected to make next.
      const path = side === 'request' ? '/locked' : '/to/locked';
      const stop = new AbortController();
      const options = { maxRedirects: 0, validateStatus: null, signal: stop.signal };
      const result = holding(async () => await client.get(path, options));
      await expectSilence('/locked');
      stop.abort();
      slow.open();
      await result;
      expect(await aside).toMatchObject({ data: 'locked' });
    },
  );

  test('records one call, however many adapters see it', async () => {
    const { agent, client, sent, holding, deadlock } = await start();
    instrumentAxios(agent, client);
    instrumentHttp(agent);
    instrumentFetch(agent);
    await agent.task('first', () => client.get('/to/ok'));
    expect(sent()).toBe(1);
    holding(async () => await client.get('/locked'));
    expect(callsOf(await deadlock())).toHaveLength(1);
  });

  test('cancels as before, which resolves the deadlock', async () => {
    const { client, holding, deadlock, heard } = await start();
    const stop = new AbortController();
    const result = holding(async () => await client.get('/locked', { signal: stop.signal }));
    const { id } = await deadlock();
    stop.abort();
    expect(axios.isCancel(await result)).toBe(true);
    expect(await until(() => heard.resolved[0])).toMatchObject({ id });
  });

  test('keeps streams and errors, and leaves no wait behind', async () => {
    const { agent, client, slow, waits } = await start();
    await agent.task('reader', async () => {
      const { data } = await client.get('/stream', { responseType: 'stream' });
      // undici cancels a stream that nobody has begun to read once its Response is collected.
      const body = text(data);
      await expect(client.get('/fail')).rejects.toMatchObject({ isAxiosError: true, status: 503 });
      await expect(client.get('/ok', { transitional: 1 as never })).rejects.toThrow(/object/);
      expect(waits()).toEqual([]);
      slow.open();
      expect(await body).toBe('first last');
    });
  });
});

test('covers the default export, and is undone on close', async () => {
  const { agent, holding, deadlock, url } = await startScene();
  expect(instrumentAxios(agent, axios)).toBe(axios);
  holding(async () => await axios(`${url}/locked`));
  await deadlock();
  await agent.close();
  expect(axios.interceptors.request.forEach).toBe(axios.create().interceptors.request.forEach);
  expect((await axios(`${url}/ok`)).data).toBe('ok');
});

test('runs none of the application code while installing, and adds no interceptor', () => {
  const ran: string[] = [];
  const note = (name: string) => (value: any) => {
    ran.push(name);
    return value;
  };
  const client = axios.create({ adapter: note('adapter'), transformRequest: note('transform') });
  client.interceptors.request.use(note('request'), note('request error'), { synchronous: true });
  client.interceptors.response.use(note('response'), note('response error'));
  instrumentAxios(startAgent().agent, client);
  expect(client.interceptors.request.handlers).toHaveLength(1);
  return new Promise(setImmediate).then(() => expect(ran).toEqual([]));
});

test('falls back on the methods of an instance whose context is out of reach', async () => {
  const { agent, holding, deadlock, url } = await startScene();
  const client = Object.assign(axios.create(), { _request: undefined });
  instrumentAxios(agent, client);
  holding(async () => await client.get(`${url}/locked`));
  expect(callsOf(await deadlock())).toHaveLength(1);
});

test('says what it expected of a wrong argument', () => {
  const { agent } = startAgent();
  expect(() => instrumentAxios(agent, {} as never)).toThrow(/expected axios or an instance/);
  expect(() => instrumentAxios(axios as never, axios)).toThrow(/expected an agent/);
});

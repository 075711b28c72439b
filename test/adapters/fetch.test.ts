import { instrumentFetch } from 'stillpoint/fetch';
import * as undici from 'undici';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/processes.js';
import { lineOf, startAgent } from '../support/stillpoint.js';
import { callsOf, startScene } from './http-scene.js';

async function start() {
  const scene = await startScene();
  instrumentFetch(scene.agent);
  return scene;
}

function through(dispatcher: undici.Dispatcher) {
  onTestFinished(() => dispatcher.destroy());
  return (url: string) => fetch(url, { dispatcher } as any).then((response) => response.text());
}

test.each<[string, (url: string) => Promise<unknown>]>([
  ['a URL', (url) => fetch(new URL('/locked', url))],
  ['a Request', (url) => fetch(new Request(`${url}/locked`, { method: 'PUT', body: 'x' }))],
  ['a method in lower case', (url) => fetch(`${url}/locked`, { method: 'post', body: 'x' })],
  ['a redirect', (url) => fetch(`${url}/to/locked`, { method: 'POST' })],
])('confirms a deadlock through %s', async (_name, send) => {
  const { holding, deadlock, url } = await start();
  holding(async () => await send(url));
  expect(callsOf(await deadlock())).toHaveLength(1);
});

test('names the line and the request, without the query', async () => {
  const { holding, deadlock, url, host } = await start();
  holding(async () => {
    await fetch(`${url}/locked?token=hush#hush`); // call
  });
  expect(callsOf(await deadlock())).toMatchObject([
    { label: `GET ${host}/locked`, site: { line: lineOf(__filename, 'call') } },
  ]);
});

test('says nothing of a slow handler', async () => {
  const { holding, expectSilence, slow, url } = await start();
  const result = holding(async () => (await fetch(`${url}/slow`)).text());
  const behind = fetch(`${url}/locked`);
  await expectSilence('/slow');
  slow.open();
  expect([await result, await (await behind).text()]).toEqual(['slow', 'locked']);
});

test('counts the unrecorded requests on a reused connection', async () => {
  const { holding, deadlock, url, arrived } = await start();
  const client = new undici.Client(url);
  const get = through(client);
  await get(`${url}/ok`);
  await (await client.request({ method: 'GET', path: '/ok' })).body.dump();
  holding(async () => await get(`${url}/locked`));
  await deadlock();
  expect(new Set(arrived.map((request) => request.port)).size).toBe(1);
});

test('does not guess the position on a connection that it first sees in mid-life', async () => {
  const { agent, holding, expectSilence, slow, url, arrived } = await startScene();
  const client = new undici.Client(url, { pipelining: 2 });
  onTestFinished(() => client.destroy());
  const dispatcher = client.compose(
    (dispatch) => (options, handler) => dispatch({ ...options, blocking: false }, handler),
  );
  holding(async () => {
    // Request 1 is stuck. Counting from the wrong place would take request 2 for it.
    fetch(`${url}/locked`, { dispatcher } as any).catch(() => {});
    await until(() => arrived.length > 0);
    instrumentFetch(agent);
    await fetch(`${url}/slow`, { dispatcher } as any);
  });
  await expectSilence('/slow');
  expect(arrived[1].port).toBe(arrived[0].port);
  slow.open();
});

test("does not take a request from a pool's queue for the next hop of a redirect", async () => {
  const { holding, expectSilence, url, slow, agent } = await start();
  const pool = new undici.Pool(url, { connections: 1 });
  // The holder's second hop is held back, so that the queued look-alike arrives in its place.
  let hops = 0;
  const holderGet = through(
    pool.compose((dispatch) => (options, handler) => {
      if (++hops === 1) return dispatch(options, handler);
      slow.opened.then(() => dispatch({ ...options, path: '/ok' }, handler));
      return true;
    }),
  );
  const result = holding(async () => await holderGet(`${url}/to/locked`));
  await until(() => hops > 0);
  const other = agent.task('other', () => through(pool)(`${url}/locked`)).catch(() => {});
  await expectSilence('/locked');
  await pool.destroy();
  slow.open();
  await Promise.all([result, other]);
});

test('records a request of the undici package as a wait', async () => {
  const { agent, url, host, slow, waits } = await start();
  const result = agent.task('caller', async () =>
    (await undici.request(`${url}/slow?a=1`)).body.text(),
  );
  expect(waits()).toEqual([`GET ${host}/slow`]);
  slow.open();
  expect(await result).toBe('slow');
  expect(waits()).toEqual([]);
});

test('keeps rejections and other schemes, and leaves no wait behind', async () => {
  const { agent, url, waits } = await start();
  await agent.task('caller', async () => {
    await expect(fetch('not a url')).rejects.toThrow(TypeError);
    await expect(fetch(undefined as never)).rejects.toThrow(TypeError);
    const signal = AbortSignal.abort('stop');
    await expect(fetch(`${url}/slow`, { signal })).rejects.toBe('stop');
    const data = fetch('data:,hush');
    expect(waits()).toEqual(['HTTP request']);
    expect(await (await data).text()).toBe('hush');
    expect(waits()).toEqual([]);
  });
});

test('can be applied twice and undone', async () => {
  const original = fetch;
  const { agent } = startAgent();
  instrumentFetch(agent);
  instrumentFetch(agent);
  expect(fetch).not.toBe(original);
  expect([fetch.name, fetch.length]).toEqual([original.name, original.length]);
  await agent.close();
  expect(fetch).toBe(original);
  expect(() => instrumentFetch(agent, 'x' as never)).toThrow(/expected options/);
});

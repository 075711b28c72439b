import http from 'node:http';
import axios from 'axios';
import express from 'express';
import { instrumentAxios } from 'stillpoint/axios';
import { virtualTimePast } from 'stillpoint/coordinator';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentFetch } from 'stillpoint/fetch';
import { instrumentHttp } from 'stillpoint/http';
import { describe, expect, onTestFinished, test } from 'vitest';
import { dial, requestText, serve } from '../adapters/server-support.js';
import { sleep, until } from '../support/processes.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';

/** Two agents whose clocks are at 50. */
async function setUp() {
  const { coordinator } = await startCoordinator();
  const [a, b] = ['a', 'b'].map((service) => {
    const { agent } = startAgent({ service, coordinator: coordinator.url });
    agent.variable('clock', 50);
    return agent;
  });
  await Promise.all([a!.ready, b!.ready]);
  return {
    coordinator,
    a: a!,
    b: b!,
    past: (time: number) => coordinator.detect(virtualTimePast(time)),
    /** Passes once `reason` is given, and fails if the time is found to be past 10 before that. */
    async expectHeldBy(reason: RegExp) {
      const stop = new AbortController();
      const onProgress = (reasons: string[]) => reason.test(reasons.join()) && stop.abort();
      const signal = AbortSignal.any([stop.signal, AbortSignal.timeout(10_000)]);
      await expect(coordinator.detect(virtualTimePast(10), { signal, onProgress })).rejects.toThrow(
        reason,
      );
    },
  };
}

const time = ({ headers }: any) => Number(headers['x-time']);

const CLIENTS: Record<string, (agent: any, options: any) => (url: string, headers: any) => any> = {
  fetch(agent, options) {
    instrumentFetch(agent, options);
    return (url, headers) => fetch(url, { headers });
  },
  axios(agent, options) {
    const client = instrumentAxios(agent, axios.create({ proxy: false }), options);
    return (url, headers) => {
      client.interceptors.request.use(async (config) => {
        config.headers.set(headers);
        return config;
      });
      return client.get(url);
    };
  },
  'node:http'(agent, options) {
    instrumentHttp(agent, options);
    return (url, headers) =>
      new Promise((resolve) => {
        const request = http.request(url, (response) => resolve(response.resume()));
        for (const name in headers) request.setHeader(name, headers[name]);
        request.end();
      });
  },
};

describe.each(Object.keys(CLIENTS))('over %s', (client) => {
  /** A request that waits in middleware is, to a snapshot, still in transit. */
  async function send(headers: object, options: object = { time }, inTransit = false) {
    const scene = await setUp();
    const [arrived, release] = [gate(), gate()];
    const app = instrumentExpress(scene.a, express(), options);
    const wait = (_req: any, _res: any, next: any) => {
      arrived.open();
      release.opened.then(() => next());
    };
    if (inTransit) app.use(wait);
    else app.get('/event', wait);
    app.get('/event', (_req, res) => void res.end());
    const get = CLIENTS[client]!(scene.a, options);
    const answer = get(`http://127.0.0.1:${await serve(app)}/event?at=3`, headers);
    await arrived.opened;
    const finish = () => Promise.all([answer, release.open()]);
    return { ...scene, finish };
  }

  test.each([
    ['a header', { 'X-Time': '3' }, time],
    ['the query', {}, ({ url }: any) => Number(url.split('at=')[1])],
  ])('a request for time 3, read from %s, holds virtual time at 3', async (_, headers, time) => {
    const { coordinator, past, expectHeldBy, finish } = await send(headers, { time });
    await expectHeldBy(/event awaiting its answer for time 3/);
    await past(2);
    expect(await coordinator.virtualTime()).toBe(3);
    await finish();
    await past(10);
    expect(await coordinator.virtualTime()).toBe(50);
  });

  test.each([
    [{ 'x-time': '3' }, /^3$|is missing/],
    [{}, /with no time|is missing/],
  ])('a request in transit with the headers %j is never overshot', async (headers, expected) => {
    const { coordinator, a, expectHeldBy, finish } = await send(headers, { time }, true);
    const probe = a.channel({ name: 'probe' });
    await expectHeldBy(/event awaiting its answer/);
    const bound = coordinator.virtualTime().catch((error) => error.message);
    // It arrives while the third wave waits for it. On a slow machine it may be a part of the cut.
    await until(() => probe.recording);
    await sleep(50);
    await finish();
    expect(String(await bound)).toMatch(expected);
  });

  test('a request for a later time holds nothing earlier back', async () => {
    const { coordinator, past, finish } = await send({ 'x-time': '20' });
    await past(10);
    expect(await coordinator.virtualTime()).toBe(20);
    await finish();
  });

  test.each([
    ['is not given', undefined],
    ['finds none', time],
    ['throws', () => JSON.parse('{')],
    ['rejects', async () => JSON.parse('{')],
  ])('virtual time is unknown while `time` %s', async (_, time) => {
    const { coordinator, past, expectHeldBy, finish } = await send({}, { time });
    await expectHeldBy(/event awaiting its answer with no time/);
    await expect(coordinator.virtualTime()).rejects.toThrow(/unknown.*\/event.*with no time/);
    await finish();
    await past(10);
  });
});

test('a request that waits for a socket already has its time', async () => {
  const { a, past, expectHeldBy } = await setUp();
  const arrived = gate();
  const port = await serve(() => arrived.open());
  instrumentHttp(a, { time });
  const agent = new http.Agent({ maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  for (const stamp of [20, 3]) {
    const request = http.get({ host: '127.0.0.1', port, agent, headers: { 'x-time': stamp } });
    onTestFinished(() => void request.on('error', () => {}).destroy());
  }
  await arrived.opened;
  await past(2);
  await expectHeldBy(/for time 3/);
});

test.each([
  ['X-Time: 3\r\n', /being handled for time 3/],
  ['', /being handled with no time/],
])('a handler that has answered and works on holds time back: %j', async (header, reason) => {
  const { coordinator, a, past, expectHeldBy } = await setUp();
  // The hook applies the adapter before the application does.
  instrumentHttp(a);
  instrumentHttp(a, { time });
  const work = gate();
  const client = dial(
    await serve(async (_req: any, res: any) => {
      res.end('accepted');
      await work.opened;
    }),
  );
  client.socket.write(requestText('/event', header));
  await client.hears('accepted');
  await expectHeldBy(reason);
  if (header) expect(await coordinator.virtualTime()).toBe(3);
  else await expect(coordinator.virtualTime()).rejects.toThrow(reason);
  work.open();
  await past(10);
});

test('a call that was given up holds time back while its request may arrive', async () => {
  const { a, past, expectHeldBy } = await setUp();
  const call = a.channel({ name: 'rpc' }).call({ label: 'event', time: 3 });
  call.link({ key: () => 'request 1' });
  call.end();
  await expectHeldBy(/event given up a moment ago for time 3/);
  await past(10);
});

test('a counted message with no stamp is unknown until it has been handled', async () => {
  const { coordinator, a, b, past, expectHeldBy } = await setUp();
  const [out, into] = [a, b].map((agent) => agent.channel({ name: 'events', delivery: 'counted' }));
  out!.send();
  await expectHeldBy(/channel "events" has messages with no time: 1 sent and 0 handled/);
  const task = into!.receive({ name: 'event' });
  await expectHeldBy(/b has event being handled with no time/);
  await expect(coordinator.virtualTime()).rejects.toThrow(/event being handled with no time/);
  task.end();
  await past(10);
  await a.close();
  await past(10);
});

test('time must be a function', () => {
  expect(() => instrumentFetch(startAgent().agent, { time: 3 as any })).toThrow(/time to be a/);
});

// A request and a response look as they do without Stillpoint.
import { EventEmitter } from 'node:events';
import http from 'node:http';
import { createRequire } from 'node:module';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentFetch } from 'stillpoint/fetch';
import { instrumentHttp } from 'stillpoint/http';
import { describe, expect, onTestFinished, test } from 'vitest';
import { until } from '../support/processes.js';
import { gate, startAgent } from '../support/stillpoint.js';
import { noTasksLeft, serve } from './server-support.js';

const require = createRequire(import.meta.url);
const sinon = require('sinon');

const MIDDLEWARE: Record<string, () => any> = {
  'no wrapper': () => (_req: any, _res: any, next: any) => next(),
  compression: () => require('compression')(),
  'express-session': () =>
    require('express-session')({ secret: 'test', resave: false, saveUninitialized: true }),
};

function looksOf(object: object) {
  const inherited = [];
  for (const key in object) inherited.push(key);
  const own = Object.entries(Object.getOwnPropertyDescriptors(object)).map(
    ([key, { value: _, get, set, ...flags }]) => [key, Boolean(get || set), flags],
  );
  return { own, inherited: inherited.sort() };
}

/** Keeps a snapshot recording until the test ends: its third wave waits for a message that never comes. */
async function keepRecording(agent: any) {
  const channel = agent.channel({ name: 'undelivered', delivery: 'counted', ordered: true });
  channel.send();
  channel.receive({ name: 'first' }).end();
  channel.send();
  agent.snapshot({ timeoutMs: 20_000 }).catch(() => {});
  await until(() => channel.recording);
  return channel;
}

describe.each(['express', 'express4'])('%s', (library) => {
  const express = require(library);

  function appWith(middleware: string) {
    const app = express().use(MIDDLEWARE[middleware]!(), express.json());
    app.post('/looks', (req: any, res: any) => res.json([looksOf(req), looksOf(res)]));
    app.post('/batch', (_req: any, res: any) => {
      const parts: unknown[] = [];
      const standIn = Object.create(res);
      standIn.json = standIn.end = (body: unknown) => parts.push(body);
      standIn.json('inner');
      standIn.send('text');
      res.removeHeader('content-length');
      res.type('json').json(parts.map(String));
    });
    app.post('/envelope', (_req: any, res: any) => {
      const { json } = res;
      if (!Object.hasOwn(res, 'json')) res.json = (data: unknown) => json.call(res, { data });
      res.json(1);
    });
    app.post('/spies', (_req: any, res: any) => {
      const spies = ['json', 'send', 'end'].map((name) => sinon.spy(res, name));
      const onPrototype = sinon.spy(Object.getPrototypeOf(res), 'status');
      res.status(200).json(1);
      app.locals.calls = [...spies, onPrototype].map((spy) => spy.callCount);
      for (const spy of [...spies, onPrototype]) spy.restore();
    });
    return app;
  }

  async function visit(app: any) {
    const port = await serve(app);
    const answers = [];
    for (const path of ['/looks', '/batch', '/envelope', '/spies']) {
      const response = await fetch(`http://127.0.0.1:${port}${path}`, {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: '{}',
        signal: AbortSignal.timeout(5000),
      });
      answers.push(await response.json());
    }
    return [...answers, app.locals.calls];
  }

  describe.each(Object.keys(MIDDLEWARE))('behind %s', (middleware) => {
    test.each(['no variable', 'a variable', 'a snapshot recording'])(
      'with %s, they look and act as they do bare',
      async (state) => {
        const bare = await visit(appWith(middleware));
        expect(bare.slice(1)).toEqual([['inner', 'text'], { data: 1 }, 1, [1, 1, 1, 1]]);
        const { agent } = startAgent();
        instrumentHttp(agent);
        if (state !== 'no variable') agent.variable('balance', 0);
        const channel = state === 'a snapshot recording' && (await keepRecording(agent));
        expect(await visit(instrumentExpress(agent, appWith(middleware)))).toEqual(bare);
        if (channel) expect(channel.recording).toBe(true);
      },
    );
  });

  test("an agent with no variable leaves middleware's wrapper as it is", async () => {
    const app = instrumentExpress(startAgent().agent, express());
    let wrapper: unknown;
    app.use(MIDDLEWARE.compression!(), (_req: any, res: any, next: any) => {
      wrapper = res.end;
      next();
    });
    app.get('/', (_req: any, res: any) => res.json(res.end === wrapper));
    expect(await (await fetch(`http://127.0.0.1:${await serve(app)}`)).json()).toBe(true);
  });

  test('an answer that a wrapper has held back since before a snapshot is not lost', async () => {
    const { agent } = startAgent({ capture: ({ body }: any) => body?.amount });
    instrumentFetch(agent);
    const balance = agent.variable('balance', 10);
    const held = gate();
    const app = instrumentExpress(agent, express());
    app.use((_req: any, res: any, next: any) => {
      const { end } = res;
      res.end = (...args: unknown[]) => held.opened.then(() => end.apply(res, args));
      next();
    });
    app.get('/', (_req: any, res: any) => {
      balance.set(7);
      res.end('{"amount":3}');
    });
    const paid = fetch(`http://127.0.0.1:${await serve(app)}`);
    await until(() => balance.get() === 7);
    const { inTransit, missing } = await agent.snapshot();
    expect(missing.length > 0 || inTransit[0]?.payload === 3).toBe(true);
    held.open();
    await paid;
  });

  test('the task of a mock that has an emit of its own still ends', async () => {
    const { agent } = startAgent();
    const app = instrumentExpress(agent, express()).get('/', () => {});
    const req = Object.assign(new http.IncomingMessage({} as any), { method: 'GET', url: '/' });
    const res = Object.assign(new http.ServerResponse(req), { emit: EventEmitter.prototype.emit });
    app(req, res);
    res.emit('finish');
    await noTasksLeft(agent);
  });
});

test('with plain node:http they look as they do bare', async () => {
  const port = await serve((req: any, res: any) => {
    res.end(JSON.stringify([looksOf(req), looksOf(res)]));
  });
  const visit = async () =>
    (await fetch(`http://127.0.0.1:${port}`, { method: 'POST', body: 'x' })).json();
  const bare = await visit();
  const { agent } = startAgent();
  instrumentHttp(agent);
  expect(await visit()).toEqual(bare);
  await noTasksLeft(agent);
});

test('tasks still end once an earlier stub of emit has been restored', async () => {
  const spy = sinon.spy(http.ServerResponse.prototype, 'emit');
  onTestFinished(() => spy.restore());
  const { agent } = startAgent();
  instrumentHttp(agent);
  spy.restore();
  await (await fetch(`http://127.0.0.1:${await serve((_: any, res: any) => res.end())}`)).text();
  await noTasksLeft(agent);
});

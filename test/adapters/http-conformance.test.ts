// Each HTTP adapter leaves stubs, subclasses, fake timers and descriptors as they are bare.
import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import { createRequire } from 'node:module';
import axios from 'axios';
import { instrumentAxios } from 'stillpoint/axios';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentFetch } from 'stillpoint/fetch';
import { instrumentHttp } from 'stillpoint/http';
import { describe, expect, onTestFinished, test } from 'vitest';
import { until } from '../support/processes.js';
import { gate, startAgent } from '../support/stillpoint.js';
import { listen, serve } from './server-support.js';

const require = createRequire(import.meta.url);
const sinon = require('sinon');
const fakeTimers = require('@sinonjs/fake-timers');

type Method = [owner: any, name: string];

interface Subject {
  instrument(agent: any): unknown;
  listener: any;
  /** Makes one request, and gives the body of its response. */
  get(url: string, agent?: http.Agent): Promise<unknown>;
  /** The methods that a request passes through, which a test might stub. */
  methods: Method[];
  /** What the adapter may patch, besides Node's prototypes. */
  objects: object[];
}

const hello = (_req: any, res: any) => res.end('hello');

async function nodeGet(url: string, agent?: http.Agent) {
  const [response] = await once(http.get(url, { agent }), 'response');
  return (await response.toArray()).join('');
}

const SERVER_METHODS: Method[] = [
  [http.OutgoingMessage.prototype, 'end'],
  [http.ServerResponse.prototype, 'end'],
  [http.ServerResponse.prototype, 'emit'],
  [http.IncomingMessage.prototype, 'emit'],
  [EventEmitter.prototype, 'emit'],
];
const CLIENT_METHODS: Method[] = [
  [http.Agent.prototype, 'addRequest'],
  [http.ClientRequest.prototype, 'onSocket'],
];

function expressSubject(library: string): Subject {
  const express = require(library);
  const app = express().get('/', (_req: any, res: any) => res.send('hello'));
  const router = library === 'express4' ? app._router : app.router;
  const layers = Object.getPrototypeOf(router.stack[0]);
  return {
    instrument: (agent) => instrumentExpress(agent, app),
    listener: app,
    get: nodeGet,
    methods: [
      ...SERVER_METHODS,
      [express.response, 'send'],
      [app, 'handle'],
      [layers, library === 'express4' ? 'handle_request' : 'handleRequest'],
    ],
    objects: [app, router, layers, express.response, express.request],
  };
}

const SUBJECTS: Record<string, () => Subject> = {
  http: () => ({
    instrument: instrumentHttp,
    listener: hello,
    get: nodeGet,
    methods: [...SERVER_METHODS, ...CLIENT_METHODS, [http.Server.prototype, 'emit']],
    objects: [http],
  }),
  express: () => expressSubject('express'),
  express4: () => expressSubject('express4'),
  fetch: () => ({
    instrument: instrumentFetch,
    listener: hello,
    get: async (url) => (await fetch(url)).text(),
    methods: [[globalThis, 'fetch']],
    objects: [globalThis],
  }),
  axios() {
    const client = axios.create({ proxy: false });
    return {
      instrument: (agent) => instrumentAxios(agent, client),
      listener: hello,
      get: async (url, httpAgent) => (await client.get(url, { httpAgent })).data,
      methods: [
        ...CLIENT_METHODS,
        [axios.Axios.prototype, '_request'],
        [Object.getPrototypeOf(client.interceptors.request), 'forEach'],
      ],
      objects: [client, client.interceptors.request, axios.Axios.prototype],
    };
  },
};

/** Like a spy of sinon's, which cannot itself be used on `emit` while sinon is at work. */
function spyOn([owner, name]: Method) {
  const own = Object.getOwnPropertyDescriptor(owner, name);
  const original = owner[name];
  const spy = {
    calls: 0,
    restore() {
      spy.restore = () => {};
      if (own) Object.defineProperty(owner, name, own);
      else delete owner[name];
    },
  };
  owner[name] = function (this: unknown, ...args: unknown[]) {
    // Of all the events in the process, only those of a server and its responses are of interest.
    const isOurs = this instanceof http.ServerResponse || this instanceof http.Server;
    if (owner !== EventEmitter.prototype || isOurs) spy.calls++;
    return original.apply(this, args);
  };
  return spy;
}

function attributesOf(object: object) {
  const entries = Object.entries(Object.getOwnPropertyDescriptors(object));
  return Object.fromEntries(
    entries.map(([key, { value, get, set, ...flags }]) => {
      const signature = typeof value === 'function' ? [value.name, value.length] : undefined;
      return [key, { ...flags, accessor: Boolean(get || set), signature }];
    }),
  );
}

function keysIn(object: object) {
  const keys = [];
  for (const key in object) keys.push(key);
  return keys.sort();
}

describe.each(Object.keys(SUBJECTS))('%s', (adapter) => {
  async function setUp() {
    const subject = SUBJECTS[adapter]!();
    const url = `http://127.0.0.1:${await serve(subject.listener)}/`;
    return { subject, url, agent: startAgent().agent };
  }

  describe.each(['before', 'after'])('a stub put on %s instrumenting', (when) => {
    const names = SUBJECTS[adapter]!().methods.map(
      ([owner, name], index) => [`${owner.constructor.name}.${name}`, index] as const,
    );
    test.each(names)('is called until it is restored: %s', async (_, index) => {
      const { subject, url, agent } = await setUp();
      if (when === 'after') {
        subject.instrument(agent);
        await subject.get(url);
      }
      const spy = spyOn(subject.methods[index]!);
      onTestFinished(() => spy.restore());
      subject.instrument(agent);
      expect(spy.calls).toBe(0);
      expect(await subject.get(url)).toBe('hello');
      expect(spy.calls).toBeGreaterThan(0);
      await until(() => agent.inspect().tasks.length === 0);
      spy.restore();
      spy.calls = 0;
      expect(await subject.get(url)).toBe('hello');
      await agent.close();
      expect(await subject.get(url)).toBe('hello');
      expect(spy.calls).toBe(0);
    });
  });

  test('overrides in subclasses of Node get the same calls, and their results stand', async () => {
    const { subject, agent } = await setUp();
    let seen: unknown[] = [];
    class Pool extends http.Agent {
      addRequest(...args: any[]) {
        seen.push(['addRequest', args.length, args[0].constructor.name]);
        return (http.Agent.prototype as any).addRequest.apply(this, args);
      }
    }
    class Response extends http.ServerResponse {
      override end(...args: any[]) {
        seen.push(['end', String(args[0]), super.end(...args) === this]);
        return this;
      }
    }
    class Server extends http.Server {
      override emit(event: string, ...args: any[]) {
        const result = super.emit(event, ...args);
        if (event === 'request') seen.push(['emit', args.length, result]);
        return result;
      }
    }
    const server = new Server({ ServerResponse: Response } as any, subject.listener);
    const url = `http://127.0.0.1:${await listen(server)}/`;
    const visit = async () => {
      seen = [];
      return [await subject.get(url, new Pool()), seen];
    };
    const bare = await visit();
    subject.instrument(agent);
    expect(await visit()).toEqual(bare);
    expect(agent.inspect().channels.some(({ sent, received }) => sent + received > 0)).toBe(true);
  });

  test('no timer of ours lands on a fake clock', async () => {
    const { subject, url, agent } = await setUp();
    const silent = gate<any>();
    const app = adapter.startsWith('express') && subject.listener;
    if (app) app.get('/silent', (_req: any, res: any) => silent.open(res));
    const port = await serve(app || ((_req: any, res: any) => silent.open(res)));
    const clock = fakeTimers.install({
      shouldClearNativeTimers: true,
      toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'Date', 'performance'],
    });
    const callers: string[] = [];
    const fakes = { setTimeout, setInterval };
    for (const [name, fake] of Object.entries<any>(fakes)) {
      (globalThis as any)[name] = (...args: unknown[]) => {
        callers.push(new Error().stack!.split('\n')[2]!);
        return fake(...args);
      };
    }
    try {
      subject.instrument(agent);
      const capped = new http.Agent({ maxSockets: 1 });
      await Promise.all([subject.get(url, capped), subject.get(url, capped), agent.snapshot()]);
      // A request that is left unanswered, and a call that fails, each set a timer.
      const failed = subject.get(`http://127.0.0.1:${port}/silent`).catch(() => {});
      const res = await silent.opened;
      await Promise.all([once(res, 'close'), res.socket.destroy(), failed]);
    } finally {
      Object.assign(globalThis, fakes);
      clock.uninstall();
    }
    expect(callers.filter((frame) => /[\\/]dist[\\/](src|adapters)[\\/]/.test(frame))).toEqual([]);
  });

  test('properties keep their attributes, and closing restores their values', async () => {
    const { subject, url, agent } = await setUp();
    const { Agent, ClientRequest, IncomingMessage, OutgoingMessage, Server, ServerResponse } = http;
    const classes = [
      Agent,
      ClientRequest,
      IncomingMessage,
      OutgoingMessage,
      Server,
      ServerResponse,
    ];
    const objects = [...classes.map(({ prototype }) => prototype), ...subject.objects];
    await subject.get(url);
    const values = () => objects.map((object) => Object.getOwnPropertyDescriptors(object));
    const [attributes, keys] = [objects.map(attributesOf), subject.objects.map(Object.keys)];
    const inherited = () => [IncomingMessage, ServerResponse].map((c) => keysIn(c.prototype));
    const [before, inheritedBefore] = [values(), inherited()];
    subject.instrument(agent);
    await subject.get(url);
    expect(objects.map(attributesOf)).toMatchObject(attributes);
    expect(subject.objects.map(Object.keys)).toEqual(keys);
    expect(inherited()).toEqual(inheritedBefore);
    await agent.close();
    for (const [index, now] of values().entries()) {
      const was: any = before[index];
      expect(Object.keys(now)).toEqual(Object.keys(was));
      const changed = Object.keys(now).filter((key) => !Object.is(now[key]!.value, was[key].value));
      expect(changed).toEqual([]);
    }
  });
});

test('a subclass of Axios sees only the requests that the application makes', async () => {
  const seen: unknown[] = [];
  class Client extends axios.Axios {
    override async request(config: any): Promise<any> {
      return { wrapped: (await super.request(config)).data };
    }
    _request(...args: any[]) {
      seen.push(args[0].url);
      return (axios.Axios.prototype as any)._request.apply(this, args);
    }
  }
  const { agent } = startAgent();
  const client = instrumentAxios(agent, new Client({ proxy: false, adapter: 'http' }));
  const url = `http://127.0.0.1:${await serve(hello)}/`;
  expect(await client.get(url)).toEqual({ wrapped: 'hello' });
  expect(seen).toEqual([url]);
  expect(agent.inspect().channels[0]!.sent).toBe(1);
});

test("sinon's stubs can be asked and restored through our wrappers", async () => {
  onTestFinished(() => sinon.restore());
  const answer = new Response('stubbed');
  sinon.stub(globalThis, 'fetch').resolves(answer);
  sinon.spy(http.Agent.prototype, 'addRequest');
  const { agent } = startAgent();
  instrumentFetch(agent);
  const port = await serve(hello);
  expect(await fetch(`http://127.0.0.1:${port}/`)).toBe(answer);
  await nodeGet(`http://127.0.0.1:${port}/`);
  const { addRequest } = http.Agent.prototype as any;
  expect(addRequest.callCount).toBe(1);
  addRequest.restore();
  (fetch as any).restore();
  expect(await (await fetch(`http://127.0.0.1:${port}/`)).text()).toBe('hello');
});

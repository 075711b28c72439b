// What becomes of a request whose client has left.
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { PassThrough } from 'node:stream';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentHttp } from 'stillpoint/http';
import { describe, expect, test } from 'vitest';
import { Unanswered } from '../../adapters/http/server/unanswered.js';
import { until } from '../support/processes.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';
import { dial, handlerNames, noTasksLeft, serve } from './server-support.js';

const require = createRequire(import.meta.url);
type Handler = (req: any, res: any, next: any) => unknown;

describe.each(['express', 'express4', 'node:http'])('%s', (library) => {
  /** Serves one request with `handlers`, and returns once the first of them has been called. */
  async function request(handlers: Handler[], options = {}) {
    const { coordinator } = await startCoordinator();
    const { agent } = startAgent({ coordinator: coordinator.url });
    const arrived = gate<any>();
    const all: Handler[] = [
      (_req, res, next) => {
        arrived.open(res);
        return next();
      },
      ...handlers,
    ];
    const chain = (req: any, res: any, at = 0): unknown =>
      all[at]!(req, res, () => chain(req, res, at + 1));
    if (library === 'node:http') instrumentHttp(agent, options);
    const listener =
      library === 'node:http'
        ? chain
        : instrumentExpress(agent, require(library)(), options).get('/work', ...all);
    const client = dial(await serve(listener));
    await agent.ready;
    client.get('/work');
    const res = await arrived.opened;
    const drained = (more = {}) => coordinator.drained({ services: ['test'], ...more });
    return {
      agent,
      client,
      drained,
      abort: () => Promise.all([once(res, 'close'), client.socket.destroy()]),
      /** The error of a `drained()` that is stopped at its first report. */
      busy() {
        const stop = new AbortController();
        return drained({ signal: stop.signal, onProgress: () => stop.abort() }).catch((e) => e);
      },
    };
  }

  const later = (work: Promise<void>): Handler => {
    return (_req, _res, next) => void work.then(() => next());
  };
  const shapes: Record<string, (work: Promise<void>) => Handler[]> = {
    'callback middleware': (work) => [later(work), async (_req, res) => res.end()],
    'a wrapper that returns nothing': (work) => [(_req, res) => void work.then(() => res.end())],
    'a handler that has only set its headers': (work) => [
      (_req, res) => void work.then(() => res.end(), res.writeHead(200)),
    ],
    'a callback behind compression': (work) => [
      require('compression')({ threshold: 0 }),
      (_req, res) => {
        res.writeHead(200, { 'content-type': 'text/plain' });
        work.then(() => res.end('late'));
      },
    ],
    'a stream that is piped in late': (work) => [
      (_req, res) => void work.then(() => new PassThrough().pipe(res)),
    ],
    'a callback that destroys the response': (work) => [
      (_req, res) => void work.then(() => res.destroy()),
    ],
  };

  test.each(Object.keys(shapes))('stays active until it is answered, with %s', async (shape) => {
    const work = gate();
    const { abort, busy, drained } = await request(shapes[shape]!(work.opened));
    await abort();
    expect((await busy()).reasons).toEqual([
      'test is busy with task GET /work (not answered, and its client has left)',
    ]);
    work.open();
    await drained();
  });

  test('a client that stays gets its answer, and the task ends', async () => {
    const work = gate();
    const { client, busy, drained } = await request(shapes['callback middleware']!(work.opened));
    expect((await busy()).reasons).toEqual(['test is busy with task GET /work']);
    work.open();
    await client.hears('200 OK');
    await drained();
  });

  test.each<[string, Handler]>([
    ['events', (_req, res) => void res.write('data: 1\n\n')],
    ['headers alone', (_req, res) => void res.flushHeaders()],
    ['a pipe', (_req, res) => void new PassThrough().pipe(res)],
  ])('a response that streams %s ends with its connection', async (_, handler) => {
    const { agent, abort } = await request([handler]);
    expect(handlerNames(agent)).toEqual(['GET /work']);
    await abort();
    await noTasksLeft(agent);
  });

  test.each<[string, Handler]>([
    ['its socket', (req) => void req.socket.destroy()],
    ['its response, later', (_req, res) => void setImmediate(() => res.destroy())],
  ])('a handler that destroys %s has answered', async (_, handler) => {
    await noTasksLeft((await request([handler])).agent);
  });

  test('one that is never answered is given up after unansweredMs', async () => {
    const { abort, drained } = await request([() => {}], { unansweredMs: 20 });
    await abort();
    await drained();
  });

  test('a pending handler outlasts unansweredMs', async () => {
    const work = gate();
    const { abort, busy, drained } = await request([async () => await work.opened], {
      unansweredMs: 0,
    });
    await abort();
    expect((await busy()).message).toContain('GET /work');
    work.open();
    await drained();
  });
});

test('a pipelined request that loses its connection stays active until it is answered', async () => {
  const { agent } = startAgent();
  instrumentHttp(agent);
  const responses: any[] = [];
  const client = dial(await serve((_req: any, res: any) => responses.push(res)));
  client.get('/first');
  client.get('/second');
  await until(() => responses.length === 2);
  client.socket.destroy();
  await once(responses[0], 'close');
  responses[0].end();
  expect(handlerNames(agent)).toEqual(['GET /second']);
  responses[1].end();
  await noTasksLeft(agent);
});

test('no more than 10,000 unanswered requests are kept, and the oldest goes first', () => {
  const unanswered = new Unanswered();
  const ended: number[] = [];
  for (let n = 0; n < 10_002; n++) unanswered.keep({ end: () => ended.push(n) } as any, 60_000);
  expect(ended).toEqual([0, 1]);
  unanswered.close();
  expect(ended).toHaveLength(10_002);
});

test.each([-1, Infinity, '5'])('refuses %s for unansweredMs', (unansweredMs: any) => {
  expect(() => instrumentHttp(startAgent().agent, { unansweredMs })).toThrow(/unansweredMs/);
});

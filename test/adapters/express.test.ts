import { IncomingMessage, ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { PassThrough } from 'node:stream';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentFetch } from 'stillpoint/fetch';
import { instrumentHttp } from 'stillpoint/http';
import { describe, expect, test } from 'vitest';
import { until } from '../support/processes.js';
import { gate, lineOf, startAgent, startCoordinator } from '../support/stillpoint.js';
import {
  dial,
  handlerNames,
  lockOf,
  noTasksLeft,
  rejectionsUnder,
  requestText,
  serve,
} from './server-support.js';

const require = createRequire(import.meta.url);
const asyncHandler = (fn: any) => (req: any, res: any, next: any) =>
  Promise.resolve(fn(req, res, next)).catch(next);

describe.each(['express', 'express4'])('%s', (library) => {
  const express = require(library);

  function setUp(options = {}) {
    const { agent, heard } = startAgent(options);
    return { agent, heard, app: instrumentExpress(agent, express()) };
  }

  const placements: Record<string, (app: any, handler: any) => unknown> = {
    'an async handler': (app, handler) => app.get('/a/:id', handler),
    'an asyncHandler wrapper': (app, handler) => app.get('/a/:id', asyncHandler(handler)),
    'a function that delegates': (app, handler) => app.get('/a/:id', () => handler()),
    'a router': (app, handler) => app.use('/a', express.Router().get('/:id', handler)),
    'a mounted app': (app, handler) => app.use('/a', express().get('/:id', handler)),
    'a param handler': (app, handler) => app.param('id', handler).get('/a/:id', () => {}),
    'a handler after callback middleware': (app, handler) =>
      app.get('/a/:id', (_req: any, _res: any, next: any) => setImmediate(next), handler),
    'an error handler': (app, handler) => {
      const fail = () => {
        throw new Error('failed');
      };
      app.use('/a', express.Router().get('/:id', fail));
      app.use(async (_error: any, _req: any, _res: any, _next: any) => await handler());
    },
  };

  test.each([
    ['req', 'close'],
    ['req', 'end'],
    ['res', 'finish'],
    ['res', 'close'],
  ] as const)(
    "%s's %s stays its own request's when another request answers it",
    async (side, event) => {
      const { agent, app } = setUp();
      const [parked, begun] = [gate<any>(), gate()];
      const channel = agent.channel({ name: 'cleanup' });
      app.get('/poll', (req: any, res: any) => {
        ({ req, res })[side].on(event, () => {
          channel.call({ label: 'cleanup' });
          begun.open();
        });
        parked.open(res);
      });
      app.get('/publish', async () => (await parked.opened).end());
      const port = await serve(app);
      dial(port).get('/poll');
      dial(port).get('/publish');
      await begun.opened;
      const waiting = agent.inspect().tasks.filter(({ waits }) => waits.length > 0);
      expect(waiting.map(({ name }) => name)).toEqual(['GET /poll']);
    },
  );

  test.each(Object.keys(placements))('confirms a deadlock in %s', async (placement) => {
    const { agent, heard, app } = setUp();
    const lock = lockOf(agent);
    placements[placement]!(app, async () => {
      await lock(async () => {
        await lock(() => {}); // inner
      });
    });
    dial(await serve(app)).get('/a/7?token=secret');
    const incident = await until(() => heard.deadlock[0]);
    expect(incident.verdict).toBe('confirmed');
    expect(incident.tasks[0]!.name).toBe('GET /a/:id');
    const lines = incident.tasks.flatMap((task) => task.waits.map((wait) => wait.site?.line));
    expect(lines).toContain(lineOf(import.meta.filename, 'inner'));
  });

  /** `/outer` holds the lock while it calls `/inner`, so the verdict rests on the handler's marker. */
  async function callBack(inner: (lock: any) => unknown, suspectAfterMs = 60_000) {
    const { coordinator, heard } = await startCoordinator();
    const { agent, app } = setUp({ coordinator: coordinator.url, suspectAfterMs });
    instrumentHttp(agent);
    instrumentFetch(agent);
    const lock = lockOf(agent);
    const port = await serve(app);
    app.get('/outer', async () => {
      await lock(async () => {
        await fetch(`http://127.0.0.1:${port}/inner`)
          .then((res) => res.text())
          .catch(() => {});
      });
    });
    app.get('/inner', inner(lock));
    await agent.ready;
    dial(port).get('/outer');
    await until(() => agent.inspect().resources[0]!.waiters === 1);
    return { coordinator, heard };
  }

  const awaiting = (lock: any) => async () => {
    await lock(() => {});
  };

  test.each([
    ['an async handler', awaiting],
    ['an asyncHandler wrapper', (lock: any) => asyncHandler(awaiting(lock))],
  ])('confirms a cycle through a call to %s', async (_, inner) => {
    const { heard } = await callBack(inner);
    const incident = await until(() => heard.deadlock[0]);
    expect(incident.verdict).toBe('confirmed');
    expect(incident.tasks.map((task) => task.name)).toContain('GET /inner');
  });

  test('confirms a cycle through a handler that has set its headers and sent nothing', async () => {
    const { heard } = await callBack((lock) => async (_req: any, res: any) => {
      res.writeHead(200).end(await lock(() => {}));
    });
    expect((await until(() => heard.deadlock[0])).verdict).toBe('confirmed');
  });

  test('only suspects a cycle through a callback handler', async () => {
    const { heard } = await callBack((lock) => () => void lock(() => {}), 50);
    expect((await until(() => heard.deadlock[0])).verdict).toBe('suspected');
  });

  test.each([
    ['does not await', (lock: any) => async () => void lock(() => {})],
    [
      'has answered',
      (lock: any) => async (_req: any, res: any) => {
        res.flushHeaders();
        await lock(() => {});
      },
    ],
    [
      'has piped a stream to its response',
      (lock: any) => async (_req: any, res: any) => {
        new PassThrough().pipe(res);
        await lock(() => {});
      },
    ],
  ])('confirms nothing through a handler that %s', async (_, inner) => {
    const { coordinator } = await callBack(inner);
    expect(await coordinator.check()).toEqual([]);
  });

  test('keeps responses and errors, and leaves no task', async () => {
    const { agent } = startAgent();
    const app = express().use(express.json());
    app.post('/echo', (req: any, res: any) => res.json(req.body));
    app.get('/skip', (_req: any, _res: any, next: any) => next('route'));
    app.get('/skip', (_req: any, res: any) => setImmediate(() => res.send('second route')));
    app.get('/throw', () => JSON.parse('{'));
    app.use((error: any, _req: any, res: any, _next: any) => res.status(500).send(error.name));
    expect(instrumentExpress(agent, app)).toBe(app);
    const client = dial(await serve(app));
    const headers = 'Content-Type: application/json\r\nContent-Length: 7\r\n';
    client.socket.write(`${requestText('/echo', headers, 'POST')}{"a":1}`);
    for (const path of ['/skip', '/throw', '/missing']) client.get(path);
    await client.hears('Cannot GET /missing');
    expect(client.received).toMatch(/\{"a":1\}.*second route.*500.*SyntaxError.*404/s);
    await noTasksLeft(agent);
  });

  test('makes one task of a request however often it is instrumented', async () => {
    const { agent, app } = setUp();
    instrumentExpress(agent, app);
    instrumentHttp(agent);
    const mounted = instrumentExpress(agent, express());
    app.use('/shop', mounted);
    mounted.get('/', (_req: any, res: any) => res.send(`[${handlerNames(agent)}]`));
    const client = dial(await serve(app));
    client.get('/shop');
    await client.hears(']');
    expect(client.received).toContain('[GET /shop]');
  });

  test('names an unrouted request by its path, and ignores other apps', async () => {
    const { agent, app } = setUp();
    const router = express.Router().use((_req: any, res: any) => {
      res.send(`[${handlerNames(agent)}]`);
    });
    for (const [target, expected] of [
      [app, '[GET /a/b]'],
      [express(), '[]'],
    ]) {
      const client = dial(await serve(target.use('/a', router)));
      client.get('/a/b?token=secret');
      await client.hears(']');
      expect(client.received).toContain(expected);
      await noTasksLeft(agent);
    }
  });

  test('leaves the routing settings open', async () => {
    const { app } = setUp();
    app.enable('case sensitive routing');
    app.get('/Case', (_req: any, res: any) => res.end());
    const client = dial(await serve(app));
    client.get('/case');
    await client.hears('HTTP');
    expect(client.received).toContain('404');
  });

  test('keeps the task in listeners, and after an abort until the handler settles', async () => {
    const { agent, app } = setUp();
    const lock = lockOf(agent);
    const finish = gate();
    const seen: unknown[] = [];
    const noteHolder = () =>
      lock(() => seen.push(agent.inspect().tasks.find((task) => task.holds.length)?.name));
    app.post('/upload', async (req: any, res: any) => {
      req.on('end', noteHolder).resume();
      res.on('close', noteHolder).on('close', () => res.end());
      await finish.opened;
    });
    const { socket } = dial(await serve(app));
    socket.write(requestText('/upload', 'Content-Length: 1\r\n', 'POST'));
    await until(() => handlerNames(agent).length === 1);
    socket.write('x');
    await until(() => seen.length === 1);
    socket.destroy();
    await until(() => seen.length === 2);
    expect(seen).toEqual(['POST /upload', 'POST /upload']);
    expect(handlerNames(agent)).toEqual(['POST /upload']);
    finish.open();
    await noTasksLeft(agent);
  });

  test('ends the task of a request that has no connection', async () => {
    const { agent, app } = setUp();
    app.get('/', () => {});
    const req = Object.assign(new IncomingMessage({} as any), { method: 'GET', url: '/' });
    const res = new ServerResponse(req);
    app(req, res);
    expect(handlerNames(agent)).toEqual(['GET /']);
    res.emit('finish');
    expect(handlerNames(agent)).toEqual([]);
  });

  test('changes no layer, follows one that is rewrapped, and is undone by close', async () => {
    const { agent } = startAgent();
    const handler = (_req: any, res: any) => res.send('first');
    const app = express().get('/', handler);
    const router = library === 'express4' ? app._router : app.router;
    const [layer] = router.stack.at(-1).route.stack;
    const methods = () => [app.handle, router.handle, { ...Object.getPrototypeOf(layer) }];
    const before = methods();
    instrumentExpress(agent, app);
    const client = dial(await serve(app));
    client.get('/');
    await client.hears('first');
    expect(layer.handle).toBe(handler);
    expect(methods()).not.toEqual(before);

    layer.handle = (_req: any, res: any) => res.send('second');
    client.get('/');
    await client.hears('second');

    await agent.close();
    expect(methods()).toEqual(before);
    layer.handle = (_req: any, res: any) => res.send('third');
    client.get('/');
    await client.hears('third');
  });

  test('leaves each rejection as handled or unhandled as it was', async () => {
    const [plain, instrumented] = await rejectionsUnder(library);
    expect(instrumented).toEqual(plain);
    expect(plain).toContain(library === 'express4' ? 'unhandled /async' : 'next /async');
    expect(plain).not.toContain('unhandled /caught');
  });

  test('says what it expected of a wrong argument', () => {
    const { agent } = startAgent();
    for (const wrong of [express, express.Router(), undefined]) {
      expect(() => instrumentExpress(agent, wrong)).toThrow(/expected an app from express\(\)/);
    }
    expect(() => instrumentExpress(express(), agent as any)).toThrow(/expected an agent/);
  });
});

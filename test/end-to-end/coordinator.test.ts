import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { Mutex } from 'async-mutex';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { messageFrom, sleep, startProgram, until } from '../support/processes.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';
import { startService } from './scripted-services.js';

const path = (name: string) => fileURLToPath(new URL(name, import.meta.url));
const cli = path('../../dist/src/cli/main.js');
const read = async (url: string, headers = {}): Promise<any> =>
  (await fetch(url, { headers })).json();
const dial = (url: string) => new WebSocket(`${url.replace('http', 'ws')}/v1/connect`);

/** Joins an agent and deadlocks it. */
async function deadlock(coordinator: string) {
  const { agent } = startAgent({ coordinator });
  await agent.ready;
  const mutex = instrumentAsyncMutex(agent, new Mutex(), { name: 'cart' });
  const ended = mutex.runExclusive(async () => await mutex.runExclusive(() => 1)).catch(() => 0);
  return { agent, end: () => Promise.all([mutex.cancel(), ended]) };
}

test('check() and the HTTP API follow an incident and its agent', async () => {
  const { coordinator, heard } = await startCoordinator();
  const { url } = coordinator;
  expect(await coordinator.check()).toEqual([]);
  expect(await read(`${url}/v1/incidents`)).toEqual([]);
  const { agent, end } = await deadlock(url);
  const open = await coordinator.check();
  expect(open).toMatchObject([{ kind: 'deadlock', verdict: 'confirmed' }]);
  expect(await read(`${url}/v1/incidents`)).toEqual(open);
  expect(await read(`${url}/v1/agents`)).toMatchObject([{ instance: agent.instance }]);
  await end();
  await until(() => heard.resolved[0]);
  expect(await read(`${url}/v1/incidents`)).toMatchObject([
    { id: open[0]!.id, resolution: 'cleared' },
  ]);
  await agent.close();
  await until(async () => (await read(`${url}/v1/agents`)).length === 0);
  expect((await fetch(`${url}/v1/nothing`)).status).toBe(404);
  expect((await fetch(`${url}/v1/agents`, { method: 'POST' })).status).toBe(405);
});

test('a token is required of agents and of API clients', async () => {
  const { coordinator } = await startCoordinator({ token: 'right' });
  const url = `${coordinator.url}/v1/agents`;
  expect((await fetch(url)).status).toBe(401);
  expect((await fetch(url, { headers: { authorization: 'Bearer wrong' } })).status).toBe(401);
  expect((await once(dial(coordinator.url), 'error'))[0].message).toContain('401');
  await startAgent({ coordinator: coordinator.url, token: 'right' }).agent.ready;
  expect(await read(url, { authorization: 'Bearer right' })).toMatchObject([{ service: 'test' }]);
});

test('close() can be called twice, and frees the port', async () => {
  const { coordinator } = await startCoordinator();
  await startAgent({ coordinator: coordinator.url }).agent.ready;
  await Promise.all([coordinator.close(), coordinator.close()]);
  await expect(coordinator.check()).rejects.toThrow('the coordinator is closed');
  const again = await startCoordinator({ port: Number(new URL(coordinator.url).port) });
  expect(again.coordinator.url).toBe(coordinator.url);
});

test('stillpoint serve prints reports, and stops on SIGTERM', async () => {
  const program = startProgram(cli, { args: ['serve', '--port', '0'] });
  const [url] = await until(() => /http:\S+(?=\n)/.exec(program.stdout));
  await deadlock(url);
  await until(() => program.stdout.includes('Deadlock (confirmed) in test'));
  program.child.kill('SIGTERM');
  expect(await program.exited).toBe(0);
});

test('stillpoint serve refuses a wrong port', async () => {
  const program = startProgram(cli, { args: ['serve', '--port', 'many'] });
  expect(await program.exited).toBe(1);
  expect(program.stderr).toContain('expected port to be a whole number');
});

const hello = { type: 'hello', version: 1, instance: 'odd', service: 'odd', addresses: [] };
const forged = { type: 'reply', id: 1, reports: [{ instance: 'other', service: 'other' }] };

test.each([
  ['text that is not JSON', ['{'], 'not JSON'],
  ['bytes', [Buffer.from([255, 0, 1])], 'not JSON'],
  ['null', [null], 'malformed message'],
  ['an unknown type', [hello, { type: 'dance' }], 'type: expected'],
  ['a field of the wrong type', [{ ...hello, instance: 7 }], 'instance: expected string'],
  ['another version', [{ ...hello, version: 99 }], 'expected protocol version 1'],
  ['a request before hello', [{ type: 'request', watch: 'deadlock' }], 'hello first'],
  ['a second hello', [hello, hello], 'hello only once'],
  ["another agent's report", [hello, forged], 'this agent alone'],
])('%s closes that connection only', async (_, messages, reason) => {
  const { coordinator } = await startCoordinator();
  const { agent } = await deadlock(coordinator.url);
  const socket = dial(coordinator.url);
  await once(socket, 'open');
  for (const m of messages) {
    socket.send(typeof m === 'string' || Buffer.isBuffer(m) ? m : JSON.stringify(m));
  }
  const [code, said] = await once(socket, 'close');
  expect([code, String(said)]).toEqual([1008, expect.stringContaining(reason)]);
  expect(await read(`${coordinator.url}/v1/agents`)).toMatchObject([{ instance: agent.instance }]);
  expect(await coordinator.check()).toMatchObject([{ verdict: 'confirmed' }]);
});

/** Passes control messages on in both directions, and notes their types. */
async function startRelay(coordinator: string) {
  const server = new WebSocketServer({ port: 0, host: '127.0.0.1' });
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const types: string[] = [];
  server.on('connection', (near) => {
    const far = dial(coordinator);
    near.pause();
    far.on('open', () => near.resume());
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      from.on('message', (data) => {
        types.push(JSON.parse(String(data)).type);
        to.send(String(data));
      });
      from.on('ping', () => types.push('heartbeat') && to.ping());
      from.on('close', () => to.terminate()).on('error', () => to.terminate());
    }
  });
  return { types, url: `http://127.0.0.1:${(server.address() as { port: number }).port}` };
}

test('uncontended load causes no control message but heartbeats', async () => {
  const { coordinator, heard } = await startCoordinator();
  const { url, types } = await startRelay(coordinator.url);
  const orders = await startService(url, 'orders', { locks: { db: 8 } });
  await orders.route('/slow', ['sleep', 20]);
  await orders.route('/checkout', ['lock', 'db', orders.call('/slow')]);
  await orders.get('/checkout');
  await coordinator.check();
  await sleep(100);
  types.length = 0;
  do {
    const answers = await Promise.all(Array.from({ length: 8 }, () => orders.get('/checkout')));
    expect(new Set(answers)).toEqual(new Set([200]));
  } while (types.length < 2);
  expect(new Set(types)).toEqual(new Set(['heartbeat']));

  await orders.route('/greedy', ['lock', 'db', orders.call('/greedy')]);
  void orders.get('/greedy');
  await until(() => heard.deadlock[0]);
  expect(types).toEqual(expect.arrayContaining(['request', 'wave', 'reply']));
});

test.each(['embedded', 'joined', 'gone'])(
  'an agent keeps no process alive: coordinator %s',
  async (state) => {
    const { coordinator } = await startCoordinator();
    const program = startProgram(path('fixtures/coordinator/idle.mjs'), {
      env: { STILLPOINT_COORDINATOR: state === 'embedded' ? '' : coordinator.url },
    });
    await messageFrom(program);
    if (state !== 'embedded') {
      await until(async () => (await read(`${coordinator.url}/v1/agents`)).length);
    }
    if (state === 'gone') await coordinator.close();
    program.child.send('stop');
    expect(await program.exited).toBe(0);
    expect(program.stdout).toBe('done\n');
  },
);

test('ESM and CommonJS share one copy', async () => {
  const same = await messageFrom(startProgram(path('fixtures/coordinator/one-copy.mjs')));
  expect(same).toMatchObject({ createAgent: true, createCoordinator: true });
  expect(Object.values(same)).not.toContain(false);
});

import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect as connectTcp } from 'node:net';
import { join } from 'node:path';
import fc from 'fast-check';
import { connect } from 'stillpoint/coordinator';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { until } from '../support/processes.js';
import { deadlock, dial, incidentsAt, internal, serve } from './access-support.js';
import { scratchFolder } from './cli-support.js';

const seed = Number(process.env.FUZZ_SEED ?? 1);
const numRuns = Number(process.env.FUZZ_RUNS ?? 600);
const ODD = [null, '', '__proto__', 'constructor', 0, -1, 0.5, 2 ** 53 - 1, 1e308, [], {}, true];
const edit = fc.tuple(fc.nat(), fc.nat(), fc.oneof(fc.constantFrom(...ODD), fc.jsonValue()));
const plans = fc.sample(fc.tuple(fc.nat(), fc.array(edit, { minLength: 1, maxLength: 3 })), {
  seed,
  numRuns,
  unbiased: true,
});
type Plan = (typeof plans)[number];

function placesOf(value: any): [any, string][] {
  if (typeof value !== 'object' || value === null) return [];
  return Object.keys(value).flatMap((key) => [[value, key], ...placesOf(value[key])] as any);
}

/** Most edits keep a field's type, so that the message passes its schema and reaches the logic. */
function mutate(message: any, [, edits]: Plan) {
  const copy = structuredClone(message);
  for (const [where, how, odd] of edits) {
    const places = placesOf(copy);
    if (places.length === 0) break;
    const [parent, key] = places[where % places.length]!;
    const old = parent[key];
    const alike = places.map(([p, k]) => p[k]).filter((value) => typeof value === typeof old);
    if (how % 8 === 0) parent[key] = structuredClone(odd);
    else if (how % 8 === 1) delete parent[key];
    else if (Array.isArray(old)) parent[key] = how % 2 ? [] : [...old, ...old];
    else if (typeof old === 'boolean') parent[key] = !old;
    else if (typeof old === 'number') parent[key] = [0, 2, 2 ** 53 - 1][how % 3];
    else parent[key] = structuredClone(alike[(how >> 3) % alike.length]);
  }
  return JSON.stringify(copy);
}

const pick = <T>(list: T[], [index]: Plan) => list[index % list.length]!;

/** Resolves once the other end has handled what was sent, or has closed. */
function handled(socket: WebSocket) {
  return new Promise<void>((resolve) => {
    const done = () => resolve(void socket.off('pong', done).off('close', done));
    if (socket.readyState === WebSocket.CLOSED) done();
    else socket.on('pong', done).on('close', done).ping();
  });
}

/** A capped coordinator, and a deadlocked agent that talks to it through a relay. */
async function scene() {
  const history = join(scratchFolder(), 'history');
  const served = await serve(['--history', history], { NODE_OPTIONS: '--max-old-space-size=128' });
  const warnings: string[] = [];
  const spy = vi.spyOn(console, 'error').mockImplementation((...a) => void warnings.push(`${a}`));
  const relay = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  onTestFinished(() => {
    spy.mockRestore();
    for (const socket of relay.clients) socket.terminate();
    relay.close();
  });
  await once(relay, 'listening');
  const relayUrl = `http://127.0.0.1:${(relay.address() as any).port}`;
  const seen = { up: [] as any[], down: [] as any[] };
  relay.on('connection', (near, request) => {
    const far = new WebSocket(served.url + request.url);
    const opened = new Promise((resolve) => far.once('open', resolve));
    for (const [from, to, way] of [
      [near, far, 'up'],
      [far, near, 'down'],
    ] as const) {
      from.on('error', () => {}).on('close', () => to.terminate());
      from.on('ping', () => to.readyState === WebSocket.OPEN && to.ping());
      from.on('message', (data) => {
        seen[way].push(JSON.parse(String(data)));
        opened.then(() => to.send(String(data)));
      });
    }
  });
  const { agent } = await deadlock(relayUrl);
  agent.variable('clock', 1);
  const [incident] = await until(async () => {
    const list = await incidentsAt(served.url);
    return list.length > 0 && list;
  });
  const snapshot = await agent.snapshot();
  await fetch(`${served.url}/v1/dump`);
  const client = await connect(served.url);
  onTestFinished(() => client.close());
  await client.drained({ signal: AbortSignal.timeout(200) }).catch(() => {});
  const survives = async () => {
    await deadlock(served.url, { service: 'healthy' });
    await until(() => readFileSync(history, 'utf8').includes('"services":["healthy"]'));
    expect(served.logs().filter(({ event }) => event === 'fault')).toEqual([]);
    expect(served.program.child.exitCode).toBeNull();
  };
  const { url } = served;
  return { url, relay, relayUrl, agent, client, seen, incident, snapshot, warnings, survives };
}

test(`messages to a coordinator (seed ${seed})`, async () => {
  const { url, agent, client, seen, incident, survives } = await scene();
  await agent.close();
  const [hello] = seen.up;
  const replies = seen.up.filter(({ type }) => type === 'reply');
  const others = [
    ...seen.up.filter(({ type }) => type !== 'reply'),
    { type: 'found', incident: { ...incident, id: 'found' }, anchors: ['a'] },
  ];
  let plan = plans[0]!;
  let socket: WebSocket | undefined;
  for (plan of plans) {
    if (socket?.readyState !== WebSocket.OPEN) {
      const own = (await dial(url)).socket;
      own.on('message', (data) => {
        const { type, id, query } = JSON.parse(String(data));
        if (type !== 'wave') return;
        const part = query.conditions ? 'answers' : Object.keys(query)[0]!;
        const { reports } = pick(
          replies.filter((reply) => part in reply.reports[0]),
          plan,
        );
        const { instance, service, ...reading } = reports[0];
        const report = { ...JSON.parse(mutate(reading, plan)), instance, service };
        own.send(JSON.stringify({ type: 'reply', id, reports: [report] }));
      });
      own.send(JSON.stringify(hello));
      socket = own;
    }
    const query = (['check', 'snapshot', 'drained'] as const)[(plan[0] >> 8) % 6];
    if (query === 'check') await client.check();
    else if (query) await client[query]({ signal: AbortSignal.timeout(5) }).catch(() => {});
    else socket.send(mutate(pick(others, plan), plan));
    await handled(socket);
  }
  socket?.terminate();
  await survives();
}, 120_000);

test(`messages to an agent and to connect() (seed ${seed})`, async () => {
  const { relay, relayUrl, seen, incident, snapshot, warnings, survives } = await scene();
  const messages = [...seen.down];
  const events = [
    { type: 'incident', incident },
    { type: 'violation', name: 'v', snapshot },
    { type: 'progress', id: 1, reasons: ['r'] },
    { type: 'result', id: 1, result: [] },
  ];
  const { decode, toAgent } = internal('protocol/schemas');
  let malformed = 0;
  let lastWave = 1000;
  for (const plan of plans) {
    const message = pick(messages, plan);
    const text = mutate(message.type === 'wave' ? { ...message, id: ++lastWave } : message, plan);
    try {
      decode(toAgent, text);
    } catch {
      // Each of these costs a pause before the agent dials again.
      if (++malformed > 10) continue;
    }
    const before = seen.up.filter(({ type }) => type === 'hello').length;
    const [socket] = relay.clients;
    socket!.send(text);
    await handled(socket!);
    if (socket!.readyState !== WebSocket.OPEN)
      await until(() => seen.up.filter(({ type }) => type === 'hello').length > before, text);
  }
  for (const plan of plans.slice(0, numRuns / 6)) {
    const accepted = once(relay, 'connection');
    const client = await connect(relayUrl);
    const [socket] = await accepted;
    socket.send(mutate(pick(events, plan), plan));
    await handled(socket);
    await client.close();
  }
  expect(warnings.filter((line) => !line.includes('cannot join'))).toEqual([]);
  await survives();
}, 120_000);

test(`the client socket and the HTTP API (seed ${seed})`, async () => {
  const { url, survives } = await scene();
  const calls = Object.entries({
    check: {},
    drained: { services: ['test'] },
    detect: { name: 'x' },
    snapshot: { timeoutMs: 100, outside: ['a'] },
    virtualTime: { clock: 'clock', timeoutMs: 100 },
  }).map(([method, params]) => ({ type: 'call', method, params }));
  let socket: WebSocket | undefined;
  for (const [id, plan] of plans.entries()) {
    if (socket?.readyState !== WebSocket.OPEN) ({ socket } = await dial(url, '/v1/client'));
    socket.send(mutate({ ...pick(calls, plan), id }, plan));
    await handled(socket);
  }
  socket?.terminate();
  const upgrade =
    'connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n';
  const paths = ['', 'readyz', 'v1/incidents', 'v1/dump', 'v1/snapshot', 'v1/connect', 'v1/client'];
  const requests = paths.flatMap((path) =>
    ['', upgrade].map((more) => `GET /${path} HTTP/1.1\r\nhost: localhost\r\n${more}\r\n`),
  );
  for (const plan of plans) {
    let text = pick(requests, plan);
    for (const [where, how, odd] of plan[1].slice(1)) {
      const at = where % (text.length + 1);
      text = text.slice(0, at) + JSON.stringify(odd) + text.slice(at + (how % 4));
    }
    const raw = connectTcp(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
    await new Promise((resolve) => raw.on('close', resolve).resume().end(text));
  }
  await survives();
}, 120_000);

import { once } from 'node:events';
import { createServer } from 'node:http';
import { Socket } from 'node:net';
import { join } from 'node:path';
import express from 'express';
import { instrumentExpress } from 'stillpoint/express';
import { instrumentFetch } from 'stillpoint/fetch';
import { expect, onTestFinished, test } from 'vitest';
import { Ordinals } from '../../adapters/http/client/ordinals.js';
import { freePort, messageFrom, startProgram, until } from '../support/processes.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';

const sum = (numbers: number[]) => numbers.reduce((a, b) => a + b, 0);

/** Each bank pays every bank, itself included, or with `oneWay` the first pays the second. */
async function startBanks(settings: object[], oneWay = false) {
  const { coordinator } = await startCoordinator();
  const banks = settings.map((own, index) => {
    const agent = { service: `bank${index}`, coordinator: coordinator.url };
    const args = [JSON.stringify({ ...own, agent })];
    return startProgram(join(__dirname, 'fixtures/bank-service.mjs'), { args });
  });
  const urls = await Promise.all(banks.map(async (bank) => (await messageFrom(bank)).url));
  for (const url of urls) await (await fetch(url)).text();
  for (const [index, { child }] of banks.entries())
    child.send(oneWay ? urls.slice(index + 1) : urls);
  return coordinator;
}

function totalOf({ instances, inTransit }: any) {
  const all = (name: string) => instances.flatMap(({ variables }: any) => variables[name]);
  const payloads = inTransit.map(({ payload }: any) => payload ?? { amount: 0 });
  const located = new Set([...all('credited'), ...payloads.map(({ id }: any) => id)]);
  const lost = all('aborted').filter((id: string) => !located.has(id));
  return sum(all('balance')) + sum(payloads.map(({ amount }: any) => amount)) + 10 * lost.length;
}

/** Every complete snapshot must add up. Goes on until money was seen in requests and in responses. */
async function audit(coordinator: any, options = {}) {
  const kinds = new Set();
  const missing: unknown[] = [];
  let complete = 0;
  await until(
    async () => {
      const snapshot = await coordinator.snapshot(options);
      missing.push(...snapshot.missing);
      if (snapshot.missing.length > 0) return false;
      expect(totalOf(snapshot), JSON.stringify(snapshot)).toBe(1000 * snapshot.instances.length);
      for (const { kind, payload } of snapshot.inTransit) if (payload) kinds.add(kind);
      return ++complete >= Number(process.env.TEST_SNAPSHOTS ?? 20) && kinds.size === 2;
    },
    'complete snapshots with money in transit',
    60_000,
  );
  return missing;
}

test('the example adds up every snapshot', async () => {
  const run = startProgram(join(__dirname, '../../examples/bank/run.mjs'), { args: ['40'] });
  expect(await run.exited, run.stderr).toBe(0);
  expect(run.stdout).toMatch(
    /Snapshots: 40 of 40 added up, [1-9]\d* with money in transit, 0 with/,
  );
});

test.each([
  ['a parser in the route, in Express 4 and 5', [{}, { library: 'express4' }]],
  ['a handler given to app.use', [{ style: 'use' }, { style: 'use' }]],
  ['plain node:http', [{ style: 'plain' }, { style: 'plain' }]],
])('money in requests and responses adds up with %s', async (_, settings) => {
  const coordinator = await startBanks(settings);
  expect(await audit(coordinator)).toEqual([]);
  expect(await audit(coordinator, { cut: 'earliest' })).toEqual([]);
});

test('an answer that middleware holds back is counted, or its channel is missing', async () => {
  await audit(await startBanks([{ style: 'wrapped' }, { style: 'wrapped' }]));
}, 90_000);

test.each([
  ['caller', [{}, { captures: false }]],
  ['handler', [{ captures: false }, {}]],
])('capture at the %s alone is enough', async (_, settings) => {
  expect(await audit(await startBanks(settings, true))).toEqual([]);
});

test('with refused, failed and aborted requests a snapshot is right or incomplete', async () => {
  const faults = { closed: `http://127.0.0.1:${await freePort()}` };
  const coordinator = await startBanks([{ faults }, { faults }]);
  await until(async () => {
    const { instances } = await coordinator.snapshot({ phases: 2 });
    return instances.every(({ variables }: any) => variables.aborted.length > 0);
  });
  await audit(coordinator);
}, 90_000);

test('without capture nothing has a payload, and two phases give states alone', async () => {
  const coordinator = await startBanks([{ captures: false }, { captures: false }], true);
  await until(async () => {
    const { inTransit, missing } = await coordinator.snapshot();
    expect(missing).toEqual([]);
    expect(inTransit.filter((message) => 'payload' in message)).toEqual([]);
    return inTransit.length > 0;
  });
  for (let round = 0; round < 20; round++) {
    const snapshot = await coordinator.snapshot({ phases: 2 });
    expect(snapshot).toMatchObject({ statesOnly: true, inTransit: [], missing: [] });
    // A receipt without its send would make money. At most four transfers are under way.
    expect(totalOf(snapshot)).toBeLessThanOrEqual(2000);
    expect(totalOf(snapshot)).toBeGreaterThanOrEqual(2000 - 4 * 10);
  }
});

async function serve(listener: any) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `127.0.0.1:${(server.address() as any).port}`;
}

test('a request from an outside client is a local event', async () => {
  const { agent } = startAgent();
  const visits = agent.variable('visits', 0);
  const app = instrumentExpress(agent, express()).get('/', (_req, _res) => visits.set(1));
  fetch(`http://${await serve(app)}`).catch(() => {});
  await until(() => visits.get());
  expect(await agent.snapshot()).toMatchObject({
    instances: [{ variables: { visits: 1 } }],
    inTransit: [],
    missing: [],
  });
});

test('a call to a third party is missing unless it is named as outside', async () => {
  const { agent } = startAgent();
  instrumentFetch(agent);
  const arrived = gate();
  const host = await serve(() => arrived.open());
  fetch(`http://${host}/rates?key=hush`).catch(() => {});
  await arrived.opened;
  const { missing } = await agent.snapshot();
  expect(missing).toMatchObject([{ reason: expect.stringContaining(`GET ${host}/rates)`) }]);
  expect(await agent.snapshot({ outside: [host] })).toMatchObject({ inTransit: [], missing: [] });
});

test('a connection keeps its addresses when its socket closes and is connected anew', async () => {
  const port = Number((await serve(() => {})).split(':')[1]);
  const ordinals = new Ordinals();
  const socket = new Socket();
  const seen = [];
  for (let round = 0; round < 2; round++) {
    const connection = ordinals.next(socket.connect(port, '127.0.0.1'));
    await once(socket, 'connect');
    expect(ordinals.next(socket)).toBe(connection);
    seen.push({ connection, localPort: socket.localPort });
    await once(socket.destroy(), 'close');
  }
  for (const { connection, localPort } of seen) {
    expect(connection).toMatchObject({ count: 2, endpoints: { localPort, remotePort: port } });
  }
});

test('two calls with one key, as when a port is reused, are missing', async () => {
  const { agent } = startAgent();
  const channel = agent.channel({ name: 'rpc' });
  const key = () => 'request 1';
  channel.call({ label: 'old' }).link({ key });
  channel.receive({ name: 'handler', key });
  expect((await agent.snapshot()).missing).toEqual([]);
  channel.call({ label: 'new' }).link({ key });
  expect(JSON.stringify((await agent.snapshot()).missing)).toContain('two calls claim one request');
});

test.each([
  ['its handler already had is not in transit', true, []],
  ['has yet to arrive is in transit', false, [{ kind: 'request', name: 'pay' }]],
])('an abandoned request that %s', async (_, received, inTransit) => {
  const { agent } = startAgent();
  const channel = agent.channel({ name: 'rpc' });
  const key = () => 'request 1';
  const arrive = () => channel.receive({ name: 'pay', key, deferred: true, answered: () => true });
  const handler = received ? arrive() : undefined;
  handler?.received();
  // Content is read in the first wave, so the handler answers its closed connection just after it.
  const content = () => {
    if (handler) queueMicrotask(() => handler.respond());
    else setTimeout(() => arrive().received(), 100);
    return 'pay';
  };
  const call = channel.call({ label: 'pay', content });
  call.link({ key, address: () => 'bank' });
  channel.listen('bank');
  call.end();
  expect(await agent.snapshot()).toMatchObject({ inTransit, missing: [] });
});

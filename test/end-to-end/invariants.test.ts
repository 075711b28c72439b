import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { connect, type InvariantStatus } from 'stillpoint/coordinator';
import { instrumentFetch } from 'stillpoint/fetch';
import { expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../support/processes.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';
import { dial } from './access-support.js';
import { cli } from './cli-support.js';

async function serve(listener: RequestListener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server, 'listening');
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

async function setUp() {
  const warnings = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => warnings.mockRestore());
  const { coordinator } = await startCoordinator({ waveTimeoutMs: 10_000 });
  const { agent } = startAgent({ coordinator: coordinator.url });
  await agent.ready;
  await until(async () => (await coordinator.snapshot()).missing.length === 0);
  const connection = await connect(coordinator.url);
  onTestFinished(() => connection.close());
  const [here, there]: [InvariantStatus[], InvariantStatus[]] = [[], []];
  coordinator.on('invariant', (status) => here.push(status));
  connection.on('invariant', (status) => there.push(status));
  const status = (...flags: string[]) =>
    cli(['status', '--coordinator', coordinator.url, ...flags]);
  return { coordinator, connection, agent, here, there, status, warnings };
}

const states = (events: InvariantStatus[]) => events.map(({ state }) => state);

test('a pending call to a third party shows as the reason, unless it is `outside`', async () => {
  const { coordinator, connection, agent, here, there, status } = await setUp();
  const [arrived, answer] = [gate(), gate()];
  const host = await serve((_, response) => {
    arrived.open();
    void answer.opened.then(() => response.end());
  });
  instrumentFetch(agent);
  const call = agent.task('pay', async () => (await fetch(`http://${host}/pay`)).text());
  await arrived.opened;
  const settings = { test: () => true, intervalMs: 20, timeoutMs: 50 };
  coordinator.invariant('blind', settings);
  coordinator.invariant('told', { ...settings, outside: [host] });
  await until(() => there.length === 2);

  const expected = [
    { name: 'blind', state: 'unknown', reasons: [expect.stringContaining(host)] },
    { name: 'told', state: 'holds', reasons: [], lastTest: { held: true } },
  ];
  const printed = JSON.parse((await status('--json')).stdout).invariants;
  for (const list of [await coordinator.invariants(), await connection.invariants(), printed]) {
    expect(list).toMatchObject(expected);
    expect(list[0].lastTest).toBeUndefined();
  }
  const { stdout } = await status();
  expect(stdout).toMatch(/"blind" is not being tested, since .*\n {2}Never tested.\n {2}- .*127/);
  expect(stdout).toMatch(/"told" holds, since .*\n {2}Last tested at .*, when it held/);

  answer.open();
  await call;
  await until(() => there.some(({ name, state }) => name === 'blind' && state === 'holds'));
  expect(here.slice(0, there.length)).toEqual(there);
});

test('an agent that has stopped answering shows as the reason, beside the last test', async () => {
  const { coordinator, here } = await setUp();
  coordinator.invariant('fine', { test: () => true, intervalMs: 5 });
  await until(() => here[0]);
  const { socket } = await dial(coordinator.url);
  const hello = { type: 'hello', version: 1, instance: 'x', service: 'gone', addresses: [] };
  socket.send(JSON.stringify(hello));
  await once(socket, 'message');
  socket.terminate();
  expect(await until(() => here[1])).toMatchObject({
    state: 'unknown',
    reasons: [expect.stringContaining('gone')],
    lastTest: { held: true },
  });
});

test.each([
  ['throws', () => JSON.parse('{'), 'the predicate threw'],
  ['throws what has no text', () => raise(Object.create(null)), ''],
  ['is async', () => Promise.reject(new Error('late')), 'to return true or false'],
])('a test that %s is shown, and goes on to find a violation', async (_, fault, message) => {
  const { coordinator, connection, there, warnings } = await setUp();
  const script = [() => true, fault, fault, fault, () => true];
  const violation = once(connection, 'violation');
  const test = () => (script.shift() ?? (() => false))();
  coordinator.invariant('moody', { test, intervalMs: 1 });
  await violation;
  expect(states(there)).toEqual(['holds', 'threw', 'holds', 'violated']);
  const lastError = { message: expect.stringContaining(message) };
  expect(there[1]).toMatchObject({ lastError, lastTest: there[0]!.lastTest });
  expect(await connection.invariants()).toMatchObject([{ lastError, lastTest: { held: false } }]);
  expect(warnings).toHaveBeenCalledTimes(1);
});

function raise(thrown: unknown): never {
  throw thrown;
}

test('status prints what a test threw as bounded text', async () => {
  const { coordinator, here, status } = await setUp();
  const test = () => raise(new Error(`\u001b[2J\nboom${'!'.repeat(10_000)}`));
  coordinator.invariant('red\u001b[31m', { test });
  await until(() => here[0]);
  const { stdout } = await status();
  expect(stdout).toContain('Invariant "red\\u001b[31m" has a test that fails');
  expect(stdout).toContain('the predicate threw: \\u001b[2J\\u000aboom');
  expect(stdout.length).toBeLessThan(1000);
});

test('a healthy invariant is announced once, and is gone when stopped', async () => {
  const { coordinator, here, warnings } = await setUp();
  let tests = 0;
  const stop = coordinator.invariant('fine', { test: () => ++tests > 0, intervalMs: 1 });
  await until(() => tests > 5);
  expect(states(here)).toEqual(['holds']);
  stop();
  expect(await coordinator.invariants()).toEqual([]);
  expect(warnings).not.toHaveBeenCalled();
});

test('a predicate that throws still ends its `detect`', async () => {
  const { coordinator } = await setUp();
  const test = vi.fn(() => JSON.parse('{'));
  await expect(coordinator.detect(test)).rejects.toThrow('the predicate threw');
  let rounds = 0;
  await coordinator.detect(() => ++rounds > 3);
  expect(test).toHaveBeenCalledTimes(1);
});

test('a client that has not asked for the event is not sent it', async () => {
  const { coordinator } = await setUp();
  const { socket } = await dial(coordinator.url, '/v1/client');
  const first = once(socket, 'message');
  coordinator.invariant('never', { test: () => false });
  expect(JSON.parse(String((await first)[0])).type).toBe('violation');
});

test('status works with a coordinator that has no such route, and says so', async () => {
  const host = await serve(({ url }, response) =>
    url === '/v1/invariants' ? response.writeHead(404).end('{}') : response.end('[]'),
  );
  const args = ['status', '--coordinator', `http://${host}`];
  expect(await cli(args)).toMatchObject({ code: 0, stdout: expect.stringContaining('too old') });
  expect(JSON.parse((await cli([...args, '--json'])).stdout).invariants).toBeNull();
});

import { once } from 'node:events';
import { connect } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/processes.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';
import { deadlock, dial, hello, internal, lowerLimit, statusOf } from './access-support.js';

const MB = 2 ** 20;

async function start(options = {}) {
  const logs: any[] = [];
  const started = await startCoordinator({ onLog: (entry) => logs.push(entry), ...options });
  const count = (name: string) => logs.filter(({ event }) => event === name).length;
  return { ...started, url: started.coordinator.url, logs, count };
}

/** An agent with nothing to report. */
async function join(url: string, instance: string) {
  const peer = await dial(url);
  peer.socket.on('message', (data) => {
    const { type, id } = JSON.parse(String(data));
    const reports = [{ instance, service: 'odd' }];
    if (type === 'wave') peer.socket.send(JSON.stringify({ type: 'reply', id, reports }));
  });
  peer.socket.send(hello(instance));
  await once(peer.socket, 'message');
  return peer;
}

test('size: small before hello, large after it', async () => {
  const { url, logs, coordinator } = await start();
  const padded = (bytes: number) => `{"type":"request","watch":"x"}${' '.repeat(bytes)}`;
  const stranger = await dial(url);
  stranger.socket.send(padded(2 * MB));
  expect(await stranger.closed).toBe('1008 expected a hello of at most 1 MB');
  const agent = await join(url, 'a');
  agent.socket.send(padded(2 * MB));
  await coordinator.check();
  expect(logs.at(-1).event).toBe('joined');
  agent.socket.send(padded(32 * MB));
  expect(await agent.closed).toMatch(/^1009/);
  expect(logs).toContainEqual({ event: 'refused', message: 'expected a message of at most 32 MB' });
  const client = await dial(url, '/v1/client');
  client.socket.send(padded(MB));
  expect(await client.closed).toMatch(/^1009/);
});

test.each(['/v1/connect', '/v1/client'])('nesting on %s', async (path) => {
  const { socket, closed } = await dial((await start()).url, path);
  socket.send('['.repeat(100_000));
  expect(await closed).toContain('at most 128 levels of nesting');
  expect(internal('protocol/limits').isTooDeep(JSON.stringify(['"['.repeat(500)]))).toBe(false);
});

test('rate: a flood is refused, and replies to waves are not counted', async () => {
  lowerLimit('messagesPerSecond', 2);
  lowerLimit('messageBurst', 50);
  const { url, coordinator, count } = await start();
  const agent = await join(url, 'a');
  for (let round = 0; round < 100; round++) await coordinator.check();
  expect(count('refused')).toBe(0);
  const client = await dial(url, '/v1/client');
  for (let sent = 0; sent < 500; sent++) {
    agent.socket.send('{"type":"request","watch":"x"}');
    client.socket.send('{"type":"cancel","id":1}');
  }
  for (const { closed } of [agent, client]) expect(await closed).toContain('messages a second');
});

test('agents and clients beyond the limit are refused until there is room', async () => {
  lowerLimit('agents', 1);
  lowerLimit('clients', 1);
  const { url, count } = await start();
  const first = await join(url, 'a');
  const second = await dial(url);
  second.socket.send(hello('b'));
  expect(await second.closed).toBe('1008 expected at most 1 agents');
  first.socket.close();
  await until(() => count('left'));
  await join(url, 'b');
  await dial(url, '/v1/client');
  await expect(connect(url)).rejects.toThrow('at most 1 clients');
});

test('requests beyond the limit get 429, and health is still answered', async () => {
  lowerLimit('requests', 1);
  const { url } = await start({ waveTimeoutMs: 60_000 });
  const { socket } = await dial(url);
  const asked = new Promise((resolve) =>
    socket.on('message', (data) => String(data).includes('overview') && resolve(0)),
  );
  socket.send(hello('mute'));
  await once(socket, 'message');
  const slow = statusOf(url, '/v1/status');
  await asked;
  expect(await statusOf(url, '/v1/agents')).toBe(429);
  expect(await statusOf(url, '/healthz')).toBe(200);
  socket.close();
  expect([await slow, await statusOf(url, '/v1/agents')]).toEqual([200, 200]);
});

test('a deadlock is found among 2,000 agents', async () => {
  const { url, heard, count } = await start();
  for (let batch = 0; batch < 10; batch++)
    await Promise.all(Array.from({ length: 200 }, (_, n) => join(url, `${batch}.${n}`)));
  await deadlock(url);
  await until(() => heard.deadlock.length);
  expect([count('joined'), count('left'), count('refused')]).toEqual([2001, 0, 0]);
}, 60_000);

test('an agent with too many tasks keeps a bounded number, and runs them all', async () => {
  lowerLimit('tasks', 100);
  const { agent } = startAgent();
  let finish!: (value: number) => void;
  const finished = new Promise((resolve) => (finish = resolve));
  const names = Array.from({ length: 500 }, (_, index) => `task ${index}`);
  const tracked = () => agent.inspect().tasks.map(({ name }) => name);
  const run = (name: string) => agent.task(name, () => finished);
  const tasks = names.slice(0, 100).map(run);
  expect(tracked()).toEqual(names.slice(0, 100));
  tasks.push(...names.slice(100).map(run));
  expect(tracked()).toEqual(names.slice(-100));
  finish(1);
  expect(await Promise.all(tasks)).toEqual(Array(500).fill(1));
  expect(tracked()).toEqual([]);
});

test('what is too large to send comes in pages or is an error, and costs no connection', async () => {
  lowerLimit('messageBytes', MB);
  const { url, coordinator, count } = await start();
  const grow = async (service: string, variables: number) => {
    const { agent } = startAgent({ coordinator: url, service });
    for (let n = 0; n < variables; n++) agent.variable(`v${n}`, 'x'.repeat(60_000));
    await agent.ready;
    return agent;
  };
  const agent = await grow('a', 12);
  expect((await agent.snapshot()).missing).toEqual([]);
  await grow('b', 12);
  await expect(agent.snapshot()).rejects.toThrow('a snapshot of at most 1 MB');
  const client = await connect(url);
  onTestFinished(() => client.close());
  lowerLimit('resultBytes', MB);
  await expect(client.snapshot()).rejects.toThrow('a result of at most 1 MB');
  await grow('huge', 24);
  const { instances, missing } = await coordinator.snapshot();
  expect(missing).toEqual([]);
  expect(instances.map(({ variables }) => Object.keys(variables).length).sort()).toEqual([
    12, 12, 24,
  ]);
  lowerLimit('pages', 5);
  await expect(coordinator.snapshot()).rejects.toThrow('huge has over 5 pages to send');
  expect([count('joined'), count('left')]).toEqual([3, 0]);
}, 30_000);

test('an exception in a timer is logged, and detection goes on', async () => {
  const { url, logs, heard, coordinator } = await start();
  const { prototype } = internal('detection/findings/deadlock-watch').DeadlockWatch;
  const { conclude } = prototype;
  prototype.conclude = () => {
    prototype.conclude = conclude;
    throw new Error('planted');
  };
  expect(await coordinator.check()).toEqual([]);
  expect(logs).toEqual([{ event: 'fault', message: expect.stringContaining('planted') }]);
  await deadlock(url);
  await until(() => heard.deadlock.length);
});

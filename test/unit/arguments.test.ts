import { createAgent, formatIncident } from 'stillpoint';
import {
  allOf,
  anyOf,
  connect,
  createCoordinator,
  locallyStable,
  terminated,
  virtualTimePast,
} from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { startAgent, startCoordinator } from '../support/stillpoint.js';

const fn = () => undefined;

function publicFunctions(): Record<string, any> {
  const { agent } = startAgent();
  const resource = agent.resource({ name: 'pool', capacity: 1 });
  const channel = agent.channel({ name: 'rpc' });
  const wait = channel.call({ label: 'lookup' });
  const task = channel.receive({ name: 'lookup' });
  const kit = agent.adapt('test', {}, (tools) => tools);
  return {
    createAgent,
    createCoordinator,
    formatIncident,
    connect,
    locallyStable,
    terminated,
    virtualTimePast,
    allOf,
    anyOf,
    variable: agent.variable('count', 0),
    queue: agent
      .channel({ name: 'jobs', delivery: 'queued' })
      .queue({ name: 'jobs', key: 'jobs', count: async () => ({ pending: 0 }) }),
    agent,
    resource,
    channel,
    wait,
    task,
    kit,
  };
}

test.each<[string, unknown[], string]>([
  ['createAgent', ['orders'], 'an options object'],
  ['createAgent', [{ servise: 'orders' }], 'one of service'],
  ['createAgent', [{ service: '' }], 'service to be a non-empty string'],
  ['createAgent', [{ coordinator: 7450 }], 'coordinator to be a URL'],
  ['createAgent', [{ coordinator: 'not a url' }], 'URL'],
  ['createAgent', [{ token: 1 }], 'token to be a non-empty string'],
  ['createAgent', [{ token: 'sec€ret' }], 'printable ASCII'],
  ['createAgent', [{ graceMs: -1 }], 'graceMs to be a number of milliseconds'],
  ['createAgent', [{ suspectAfterMs: Number.NaN }], 'suspectAfterMs to be a number'],
  ['createAgent', [{ stallAfterMs: '5' }], 'stallAfterMs to be a number'],
  ['createCoordinator', [null], 'an options object'],
  ['createCoordinator', [{ port: 70_000 }], 'port to be a whole number from 0 to 65535'],
  ['createCoordinator', [{ port: 0, host: 1 }], 'host to be a non-empty string'],
  ['createCoordinator', [{ port: 0, token: '' }], 'token to be a non-empty string'],
  ['createCoordinator', [{ port: 0, reach: 'some' }], "reach to be one of 'all'"],
  ['createCoordinator', [{ port: 0, algorithm: 'fast' }], "algorithm to be one of 'bounded'"],
  ['createCoordinator', [{ port: 0, waveTimeoutMs: -1 }], 'waveTimeoutMs to be a number'],
  ['connect', [7450], "the coordinator's URL"],
  ['connect', ['http://127.0.0.1', { token: 1 }], 'token to be a non-empty string'],
  ['locallyStable', [], 'an options object'],
  ['locallyStable', [{ variables: ['done'] }], 'test to be a function'],
  ['locallyStable', [{ variables: [], test: fn }], 'variables to be a non-empty array'],
  ['locallyStable', [{ variables: ['done'], test: fn, partial: 1 }], 'partial to be true or false'],
  ['terminated', [{ services: 'orders' }], 'services to be a non-empty array'],
  ['virtualTimePast', ['5'], 'time to be a finite number'],
  ['virtualTimePast', [5, { clock: 1 }], 'clock to be a non-empty string'],
  ['allOf', [], 'at least one predicate'],
  ['anyOf', [fn], 'predicates from helpers'],
  ['agent.variable', ['', 0], 'name to be a non-empty string'],
  ['agent.variable', ['done', 0, { relevant: 1 }], 'relevant to be a function'],
  ['agent.channel', [{ name: 'rpc', delivery: 'lossy' }], 'delivery to be one of'],
  ['variable.update', [1], 'to be a function'],
  ['channel.send', [], "a channel whose delivery is 'counted' or 'queued'"],
  ['channel.queue', [{ name: 'jobs', key: 'jobs' }], 'count to be a function'],
  ['queue.consume', [{}], 'a resource'],
  ['task.hold', [{}], 'a resource'],
  ['formatIncident', [], 'an incident'],
  ['formatIncident', [{ kind: 'deadlock' }], 'an incident'],
  ['agent.task', [fn], 'name to be a non-empty string'],
  ['agent.task', ['export', Promise.resolve()], 'fn to be a function'],
  ['agent.quorum', [1, []], 'fns to be a non-empty array'],
  ['agent.quorum', [1, [1]], 'each of fns to be a function'],
  ['agent.quorum', [2, [fn]], 'k to be a whole number from 1 to 1'],
  ['agent.resource', [], 'an options object'],
  ['agent.resource', [{ capacity: 1 }], 'name to be a non-empty string'],
  ['agent.resource', [{ name: 'pool', capacity: -1 }], 'capacity to be a number from 0'],
  ['agent.channel', [{ name: 'rpc', relevant: true }], 'relevant to be a function'],
  ['agent.adapt', ['pool', 1, fn], 'target to be an object'],
  ['agent.adapt', ['pool', {}], 'install to be a function'],
  ['resource.scope', [fn], 'start to be a function'],
  ['resource.acquire', [fn], 'options.granted to be a function'],
  ['channel.call', [], 'options.label to be a string'],
  ['channel.receive', [{}], 'options.name to be a string'],
  ['channel.listen', [80], 'address to be a non-empty string'],
  ['wait.request', [{}], 'a resource'],
  ['wait.enter', [1], 'fn to be a function'],
  ['task.enter', [1], 'fn to be a function'],
  ['task.run', [1], 'fn to be a function'],
  ['kit.wait', [], 'options.label to be a string'],
  ['kit.patch', [{}, 'use', 1], 'wrap to be a function'],
  ['kit.onClose', [1], 'undo to be a function'],
  ['kit.guard', [1], 'fn to be a function'],
  ['kit.bind', [1], 'fn to be a function'],
])('%s(%j) says that it expected %s', async (name, args, expected) => {
  const [owner, method] = name.split('.') as [string, string?];
  const target = publicFunctions()[owner];
  const call = async () => (method ? target[method](...args) : target(...args));
  await expect(call()).rejects.toThrow(new RegExp(`^${name}: .*expected .*${expected}`));
});

test.each<[string, unknown[], string]>([
  ['drained', [['orders']], 'an options object'],
  ['drained', [{ timeout: 5 }], 'one of services'],
  ['drained', [{ services: [] }], 'services to be a non-empty array'],
  ['drained', [{ signal: 5000 }], 'signal to be an AbortSignal'],
  ['drained', [{ onProgress: true }], 'onProgress to be a function'],
  ['detect', [fn], 'predicate'],
])('coordinator.%s(%j) says that it expected %s, near or far', async (method, args, expected) => {
  const { coordinator } = await startCoordinator();
  const connection = await connect(coordinator.url);
  onTestFinished(() => connection.close());
  for (const target of [coordinator, connection] as any[]) {
    const message = new RegExp(`^coordinator.${method}: .*expected .*${expected}`);
    await expect(target[method](...args)).rejects.toThrow(message);
  }
});

test('an error never repeats a string, which may be a secret', () => {
  expect(() => createAgent({ graceMs: 'hunter2' as never })).toThrow(/got a string$/);
});

import { mkdirSync, writeFileSync } from 'node:fs';
import {
  allOf,
  anyOf,
  connect,
  locallyStable,
  terminated,
  virtualTimePast,
} from 'stillpoint/coordinator';
import { describe, expect, onTestFinished, test } from 'vitest';
import { sleep, startProgram, until } from '../support/processes.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';

async function setUp() {
  const { coordinator } = await startCoordinator();
  const join = async (service: string) => {
    const { agent } = startAgent({ service, coordinator: coordinator.url });
    await agent.ready;
    return agent;
  };
  return { coordinator, join, a: await join('a'), b: await join('b') };
}

const soon = () => ({ signal: AbortSignal.timeout(400) });
const allDone = () =>
  locallyStable<{ done: boolean }>({
    variables: ['done'],
    test: (states) => states.every(({ variables }) => variables.done),
  });

describe('drained', () => {
  test('waits for a task, and says which if the signal fires first', async () => {
    const { coordinator, a } = await setUp();
    const { open, opened } = gate();
    a.task('import', () => opened);
    await expect(coordinator.drained(soon())).rejects.toMatchObject({
      name: 'AbortError',
      message: expect.stringContaining('a is busy with task import'),
    });
    const drained = coordinator.drained();
    open();
    await drained;
  });

  test('counts detached work while it has a tracked wait', async () => {
    const { coordinator, a } = await setUp();
    const { open, opened } = gate();
    await a.task(
      'request',
      () => void a.channel({ name: 'c' }).call({ label: 'audit' }).track(opened),
    );
    await expect(coordinator.drained(soon())).rejects.toThrow('work left by request');
    open();
    await coordinator.drained();
  });

  test('`services` ignores the others, and waits for those named to join', async () => {
    const { coordinator, join, a } = await setUp();
    a.task('for ever', () => new Promise(() => {}));
    await coordinator.drained({ services: ['b'] });
    await expect(coordinator.drained({ services: ['c'], ...soon() })).rejects.toThrow(
      'c has not joined',
    );
    await Promise.all([coordinator.drained({ services: ['c'] }), join('c')]);
  });

  test('a counted channel must balance, even after its sender has left', async () => {
    const { coordinator, a, b } = await setUp();
    a.channel({ name: 'pipe', delivery: 'counted' }).send();
    await a.close();
    await expect(coordinator.drained(soon())).rejects.toThrow('1 sent and 0 received');
    b.channel({ name: 'pipe', delivery: 'counted' }).receive({ name: 'message' }).end();
    await coordinator.drained();
  });

  test('a queue must be seen empty, with every consumer known', async () => {
    const { coordinator, a } = await setUp();
    let count: () => Promise<any> = () => Promise.reject(new Error('refused'));
    const queue = a
      .channel({ name: 'c', delivery: 'queued' })
      .queue({ name: 'q', key: 'q', count: () => count() });
    await expect(coordinator.drained(soon())).rejects.toThrow('not known to be drained (refused)');
    count = async () => ({ pending: 2 });
    await expect(coordinator.drained(soon())).rejects.toThrow('queue "q" has 2 pending');
    count = async () => ({ pending: 0, consumers: 1 });
    await expect(coordinator.drained(soon())).rejects.toThrow('a consumer without an agent');
    queue.consume();
    await coordinator.drained();
  });

  test('rejects when the coordinator closes', async () => {
    const { coordinator } = await setUp();
    const drained = expect(coordinator.drained({ services: ['absent'] })).rejects.toThrow(
      'is closed',
    );
    await coordinator.close();
    await drained;
    await expect(coordinator.drained()).rejects.toThrow('is closed');
  });
});

describe('variables', () => {
  test('keep a frozen copy, and are dirty from a change until a wave', async () => {
    const { coordinator, a } = await setUp();
    const value = { items: [1] };
    const cart = a.variable('cart', value);
    value.items.push(2);
    expect(cart.get()).toEqual({ items: [1] });
    expect(() => cart.get().items.push(3)).toThrow(TypeError);
    await coordinator.check();
    cart.set({ items: [1] });
    expect(cart.dirty).toBe(false);
    cart.update(() => ({ items: [] }));
    cart.set({ items: [1] });
    expect(a.inspect().variables).toEqual([{ name: 'cart', dirty: true, value: { items: [1] } }]);
  });

  const cycle: any = {};
  cycle.self = cycle;
  test.each([
    [{ at: new Date() }, 'expected JSON, got Date at value.at'],
    [[1, Number.NaN], 'expected JSON, got NaN at value[1]'],
    [undefined, 'expected JSON, got undefined at value'],
    [1n, 'expected JSON, got bigint at value'],
    [cycle, 'expected no cycle'],
    ['x'.repeat(70_000), 'expected at most 65536 bytes'],
  ])('refuse value %#, and keep the old one', (value, message) => {
    const variable = startAgent().agent.variable<unknown>('v', 1);
    expect(() => variable.set(value)).toThrow(`variable "v": ${message}`);
    expect(variable.get()).toBe(1);
  });

  test('announce only the changes that their filter lets through', () => {
    const { agent } = startAgent();
    const events: unknown[] = [];
    agent.on('relevant', (event) => events.push(event));
    const count = agent.variable('count', 0, { relevant: (value) => value > 1 });
    count.set(1);
    count.set(2);
    expect(events).toEqual([{ kind: 'variable', service: 'test', name: 'count' }]);
    expect(() => agent.variable('count', 0)).toThrow('expected a new name');
  });
});

describe('detect', () => {
  test('resolves with the values that proved it', async () => {
    const { coordinator, a, b } = await setUp();
    const [, late] = [a.variable('done', true), b.variable('done', false)];
    await expect(coordinator.detect(allDone(), soon())).rejects.toThrow('the predicate is false');
    const detection = coordinator.detect(allOf(allDone(), terminated()));
    await sleep(20);
    late.set(true);
    expect((await detection).instances.map((state) => state.variables.done)).toEqual([true, true]);
  });

  test('finds a disjunction, or a partial proof, while the rest keeps changing', async () => {
    const { coordinator, a, b } = await setUp();
    a.variable('found', true);
    const noise = b.variable<number | boolean>('found', 0);
    // It changes in every turn. Both waves can fall between two ticks of a timer, and b is then a witness too.
    let next = setImmediate(function change() {
      noise.update((n) => Number(n) + 1);
      next = setImmediate(change);
    });
    onTestFinished(() => clearImmediate(next));
    await coordinator.detect(
      anyOf(locallyStable({ variables: ['found'], test: () => false }), terminated()),
    );
    const test = (states: any[]) => states.some(({ variables }) => variables.found === true);
    const { instances } = await coordinator.detect(
      locallyStable({ variables: ['found'], test, partial: true }),
    );
    expect(instances).toMatchObject([{ service: 'a', variables: { found: true } }]);
  });

  test('virtual time waits for a stamped message, however many stamps came before', async () => {
    const { coordinator, a, b } = await setUp();
    const [out, into] = [a, b].map((agent) => {
      agent.variable('clock', 1e6);
      return agent.channel({ name: 'events', delivery: 'counted' });
    });
    out!.send({ time: 5 });
    await coordinator.detect(virtualTimePast(4));
    for (let time = 10; time < 12_000; time++) {
      out!.send({ time });
      into!.receive({ name: 'event', time }).end();
    }
    await expect(coordinator.detect(virtualTimePast(5), soon())).rejects.toThrow(
      /channel "events"/,
    );
    into!.receive({ name: 'event', time: 5 }).end();
    await coordinator.detect(virtualTimePast(5));
  });

  test('a predicate that throws, or is async, fails its own query alone', async () => {
    const { coordinator, a } = await setUp();
    const done = a.variable('done', false);
    const other = coordinator.detect(allDone());
    const detect = (test: any) => coordinator.detect(locallyStable({ variables: ['done'], test }));
    await expect(detect(() => JSON.parse('{'))).rejects.toThrow(
      'coordinator.detect: the predicate threw',
    );
    await expect(detect(() => Promise.reject(1))).rejects.toThrow(
      'expected the predicate to return true or false',
    );
    done.set(true);
    await other;
  });
});

test('connect() awaits the predicates that `serve --config` names', async () => {
  mkdirSync('.scratch', { recursive: true });
  writeFileSync(
    '.scratch/predicates.mjs',
    `import { locallyStable } from 'stillpoint/coordinator';
     const test = (states) => states.every((state) => state.variables.done);
     export default { token: 's3', predicates: { done: locallyStable({ variables: ['done'], test }) } };`,
  );
  const args = ['serve', '--port', '0', '--config', '.scratch/predicates.mjs'];
  const program = startProgram('dist/src/cli/main.js', { args });
  const [url] = await until(() => /http:\S+/.exec(program.stdout));
  await expect(connect(url)).rejects.toThrow('it expected the right token');
  const connection = await connect(url, { token: 's3' });
  onTestFinished(() => connection.close());
  const { agent } = startAgent({ coordinator: url, token: 's3' });
  const done = agent.variable('done', false);
  await agent.ready;

  await expect(connection.detect('done', soon())).rejects.toThrow('the predicate is false');
  await expect(connection.detect('other')).rejects.toThrow("one of the coordinator's (done)");
  await expect(connection.detect(allDone() as any)).rejects.toThrow('no code crosses the wire');
  done.set(true);
  expect((await connection.detect('done')).instances).toHaveLength(1);
  await connection.drained();

  const heard = new Promise((resolve) => connection.on('deadlock', resolve));
  const lock = agent.resource({ name: 'lock', capacity: 1 });
  const never = () => new Promise(() => {});
  lock.scope(
    () => lock.scope(never, never),
    async (body) => body(),
  );
  expect([await heard]).toEqual(await connection.check());

  const pending = expect(connection.drained()).rejects.toThrow('lost the coordinator');
  program.child.kill();
  await pending;
});

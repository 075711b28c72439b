import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Mutex } from 'async-mutex';
import type { AdapterOptions, AgentOptions, Incident, RelevantEvent } from 'stillpoint';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import ts from 'typescript';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { sleep, startProgram, until } from '../support/processes.js';
import { gate, lineOf, startAgent, startCoordinator } from '../support/stillpoint.js';

async function start(options: AgentOptions = {}, lock: AdapterOptions = {}) {
  const { coordinator } = await startCoordinator();
  const { agent, heard } = startAgent({ coordinator: coordinator.url, ...options });
  await agent.ready;
  const mutex = instrumentAsyncMutex(agent, new Mutex(), { name: 'cart', ...lock });
  const take = async () => {
    await mutex.runExclusive(() => 1); // take
  };
  const deadlock = () => void agent.task('checkout', () => mutex.runExclusive(take));
  return { coordinator, agent, heard, mutex, take, deadlock };
}

const slotSite = (incident: Incident) =>
  incident.tasks.flatMap((task) => task.waits).find((wait) => wait.kind === 'slot')?.site;

test('a task passes on its result or error, and is then forgotten', async () => {
  const { agent } = startAgent();
  const error = new Error('failed');
  const fail = () => {
    throw error;
  };
  expect(await agent.task('outer', () => agent.task('inner', () => 7))).toBe(7);
  await expect(agent.task('throws', fail)).rejects.toBe(error);
  await expect(agent.task('rejects', async () => fail())).rejects.toBe(error);
  expect(agent.inspect().tasks).toEqual([]);
});

describe('quorum', () => {
  test('gives the first k results in order of arrival, past a failure', async () => {
    const { agent } = startAgent();
    const [slow, never] = [gate<string>(), gate<string>()];
    const fail = () => Promise.reject(new Error('down'));
    const results = agent.quorum(2, [() => slow.opened, fail, () => never.opened, () => 'fast']);
    await sleep(1);
    slow.open('slow');
    expect(await results).toEqual(['fast', 'slow']);
  });

  test('rejects as soon as k is out of reach', async () => {
    const { agent } = startAgent();
    const error = new Error('down');
    const result = agent.quorum(2, [() => gate().opened, () => Promise.reject(error)]);
    await expect(result).rejects.toBeInstanceOf(AggregateError);
    await expect(result).rejects.toMatchObject({ errors: [error] });
  });

  async function startQuorum(k: number, stuck: number, free: number) {
    const scene = await start({ suspectAfterMs: 0 });
    const { open, opened } = gate();
    const fns = [...Array(stuck).fill(scene.take), ...Array(free).fill(() => opened)];
    return { ...scene, open, done: scene.mutex.runExclusive(() => scene.agent.quorum(k, fns)) };
  }

  test.each([
    ['AND', 3, 1, 2],
    ['OR', 1, 3, 0],
    ['2 of 3', 2, 2, 1],
  ])('%s is a deadlock when too few can finish', async (_, k, stuck, free) => {
    const { heard } = await startQuorum(k, stuck, free);
    expect((await until(() => heard.deadlock[0])).verdict).toBe('confirmed');
  });

  test.each([
    ['AND', 3, 0, 3],
    ['OR', 1, 2, 1],
    ['2 of 3', 2, 1, 2],
  ])('%s is none when enough can finish', async (_, k, stuck, free) => {
    const { coordinator, heard, open, done } = await startQuorum(k, stuck, free);
    expect(await coordinator.check()).toEqual([]);
    open();
    expect(await done).toHaveLength(k);
    expect(heard.deadlock).toEqual([]);
  });
});

describe('dirty bits', () => {
  test('a wave clears them, inspect does not, and a change that is undone counts', async () => {
    const { coordinator, agent, take } = await start();
    const dirty = agent.inspect().resources;
    expect(dirty).toMatchObject([{ name: 'cart', dirty: true, held: 0 }]);
    expect(agent.inspect().resources).toEqual(dirty);
    await coordinator.check();
    expect(agent.inspect().resources).toMatchObject([{ dirty: false }]);
    await take();
    expect(agent.inspect().resources).toEqual(dirty);
  });

  test('a waiter dirties itself, and neither the resource nor its holder', async () => {
    const { coordinator, agent, mutex, take } = await start();
    void mutex.runExclusive(() => gate().opened);
    await coordinator.check();
    void agent.task('late', take);
    const { resources, tasks } = agent.inspect();
    expect(resources).toMatchObject([{ dirty: false, held: 1, waiters: 1 }]);
    expect(tasks.find((task) => task.holds.length)).toMatchObject({ dirty: false });
    expect(tasks.at(-1)).toMatchObject({ name: 'late', dirty: true, waits: ['mutex "cart"'] });
  });
});

describe('relevant events', () => {
  test('a line behind a waiting holder is one, and an uncontended lock is none', async () => {
    const { agent, mutex, deadlock } = await start();
    const events: RelevantEvent[] = [];
    agent.on('relevant', (event) => events.push(event));
    await mutex.runExclusive(() => sleep(40));
    expect(events).toEqual([]);
    deadlock();
    expect(await until(() => events[0])).toEqual({
      kind: 'resource',
      service: 'test',
      name: 'cart',
    });
  });

  test('a filter holds back the evaluation, and check() still sees the state', async () => {
    const relevant = vi.fn(() => false);
    const { coordinator, heard, deadlock } = await start({}, { relevant });
    await coordinator.check();
    deadlock();
    await until(() => relevant.mock.calls.length);
    await sleep(100);
    expect(heard.deadlock).toEqual([]);
    expect(await coordinator.check()).toMatchObject([{ verdict: 'confirmed' }]);
  });
});

describe('suspicions', () => {
  test('one that clears by itself lengthens the delay for that place', async () => {
    const { agent, heard, mutex, take } = await start({ suspectAfterMs: 200 });
    const delays: number[] = [];
    for (const round of [0, 1]) {
      const { open, opened } = gate();
      const began = performance.now();
      const notify = () => {
        void take();
        return opened;
      };
      const done = agent.task('notify', () => mutex.runExclusive(notify));
      expect((await until(() => heard.deadlock[round])).verdict).toBe('suspected');
      delays.push(performance.now() - began);
      open();
      await done;
      await until(() => heard.resolved[round]);
    }
    expect(delays[0]).toBeGreaterThanOrEqual(195);
    expect(delays[1]).toBeGreaterThanOrEqual(395);
  });

  test('one is raised again as confirmed once the wait is awaited', async () => {
    const { heard, mutex, take } = await start({ suspectAfterMs: 20 });
    const { open, opened } = gate();
    void mutex.runExclusive(async () => {
      const taken = take();
      await opened;
      await taken;
    });
    const { id } = await until(() => heard.deadlock[0]);
    open();
    await until(() => heard.deadlock[1]);
    expect(heard.deadlock).toMatchObject([
      { id, verdict: 'suspected', inferences: [{ kind: 'not-awaited' }] },
      { id, verdict: 'confirmed', inferences: [] },
    ]);
  });
});

describe('source lines', () => {
  test("the application's stack settings are coped with, and left as they were", async () => {
    const { prepareStackTrace, stackTraceLimit } = Error;
    onTestFinished(() => void Object.assign(Error, { prepareStackTrace, stackTraceLimit }));
    const { heard, deadlock } = await start();
    Object.assign(Error, { prepareStackTrace: () => 'custom', stackTraceLimit: 1 });
    deadlock();
    const incident = await until(() => heard.deadlock[0]);
    expect([new Error().stack, Error.stackTraceLimit]).toEqual(['custom', 1]);
    expect(incident.verdict).toBe('confirmed');
    expect(slotSite(incident)).toMatchObject({ function: 'take', file: 'test/unit/agent.test.ts' });
  });

  test('--enable-source-maps gives the line of the source', async () => {
    const source = fileURLToPath(new URL('fixtures/mapped.ts', import.meta.url));
    // Inside the package, so that the build can import it by name.
    const folder = mkdtempSync(`${source}-build-`);
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const { outputText } = ts.transpileModule(readFileSync(source, 'utf8'), {
      fileName: 'mapped.ts',
      compilerOptions: { module: ts.ModuleKind.ESNext, inlineSourceMap: true, sourceRoot: '..' },
    });
    const built = join(folder, 'mapped.mjs');
    writeFileSync(built, outputText);
    const program = startProgram(built, { execArgv: ['--enable-source-maps'] });
    await program.exited;
    expect(lineOf(built, 'save')).not.toBe(lineOf(source, 'save'));
    expect(slotSite(JSON.parse(program.stdout))).toMatchObject({
      file: 'test/unit/fixtures/mapped.ts',
      line: lineOf(source, 'save'),
    });
  });
});

test('listeners that throw or reject stop neither detection nor other listeners', async () => {
  const printed = vi.spyOn(console, 'error').mockImplementation(() => undefined);
  onTestFinished(() => printed.mockRestore());
  const { agent, heard, deadlock } = await start();
  const fail = () => {
    throw new Error('broken');
  };
  agent.on('relevant', fail);
  agent.prependListener('deadlock', fail);
  agent.prependListener('deadlock', async () => fail());
  deadlock();
  await until(() => heard.deadlock[0]);
  const lines = printed.mock.calls.map((call) => call[1]);
  expect(lines).toContain("stillpoint: a 'relevant' listener failed: broken");
  expect(lines.filter((line) => line.includes("'deadlock' listener failed"))).toHaveLength(2);
});

test("the functions among an adapter's options are called as methods", async () => {
  const { agent } = startAgent();
  class Options {
    text = 'lookup';
    grants = 0;
    label() {
      return this.text;
    }
    name() {
      return this.text;
    }
    granted() {
      this.grants += 1;
    }
  }
  const options = new Options();
  const channel = agent.channel({ name: 'rpc' });
  const call = channel.receive(options).run(channel.call, channel, [options]);
  expect(agent.inspect().tasks).toMatchObject([{ name: 'lookup', waits: ['lookup'] }]);
  expect(call.options).toBe(options);
  const resource = agent.resource({ name: 'lock', capacity: 1 });
  await resource.scope(
    () => {},
    async (body) => body(),
    options,
  );
  expect(options.grants).toBe(1);
});

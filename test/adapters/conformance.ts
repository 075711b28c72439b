import { AsyncLocalStorage } from 'node:async_hooks';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { type AdapterOptions, type Agent, type AgentOptions, DeadlockError } from 'stillpoint';
import { describe, expect, onTestFinished, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { gate, lineOf, startAgent } from '../support/stillpoint.js';
import { expectResource, startWatchedAgent, unhandledDuring } from './resource-support.js';

const thisFile = fileURLToPath(import.meta.url);
// Taken before any agent wraps it.
const unseenRace = Promise.race.bind(Promise);

/**
 * A library as the suite sees it. Give `scope`, `acquire` or both. Each must return the library's
 * promise or await it, so that the chain of awaits stays visible.
 */
export interface LockSubject<T> {
  /** A new target that is not instrumented. */
  create(capacity: number): T | Promise<T>;
  /** Runs when the test ends, after the suite has let go of every slot. */
  destroy?(target: T): unknown;
  instrument(agent: Agent, target: T, options?: AdapterOptions): T;
  /** Runs `fn` while holding one slot. */
  scope?(target: T, fn: () => unknown): PromiseLike<unknown>;
  /** Takes one slot, and resolves with the function that gives it back. */
  acquire?(target: T): PromiseLike<() => unknown>;
  /** The methods that the adapter replaces. */
  methods: string[];
  /** 1 for a lock. Default: 2. */
  capacity?: number;
  /** The adapter returns a stand-in, and leaves the target as it is. */
  wraps?: boolean;
  /** Why the library has no such form. The cases that need it are then reported as skipped. */
  lacks?: { scope?: string; acquire?: string };
  /** Where the methods are, if not on the target. */
  owner?(target: T): object;
}

/** Declares the tests that every resource adapter must pass. */
export function describeConformance<T>(title: string, subject: LockSubject<T>) {
  const { capacity = 2, lacks = {}, owner = (target: T) => target, scope, acquire } = subject;
  for (const form of ['scope', 'acquire'] as const) {
    if (!subject[form] === !lacks[form]) throw new Error(`${title} needs ${form}, or a reason`);
  }
  if (subject.methods.length === 0) throw new Error(`${title} names no method`);

  async function create() {
    const target = await subject.create(capacity);
    onTestFinished(async () => void (await subject.destroy?.(target)));
    return target;
  }

  async function setUp(options: AdapterOptions = {}, agentOptions: AgentOptions = {}) {
    const original = await create();
    const watched = await startWatchedAgent(agentOptions);
    const target = subject.instrument(watched.agent, original, { name: 'slots', ...options });
    return { ...watched, original, target };
  }

  type Use = (target: T, fn: () => unknown) => PromiseLike<unknown>;
  const manual: Use = async (target, fn) => {
    const release = await acquire!(target);
    try {
      return await fn();
    } finally {
      await release();
    }
  };
  const forms = Object.entries({ scope, manual: acquire && manual }).filter(([, use]) => use);
  const anyForm = forms[0]![1] as Use;

  /** Takes `count` slots, each in a task of its own, until `finish` is called or the test ends. */
  function occupy(agent: Agent, target: T, use: Use, count: number) {
    const { open, opened } = gate();
    const done = Promise.all(
      Array.from({ length: count }, (_, i) =>
        agent.task(`user ${i}`, () => use(target, () => opened)),
      ),
    );
    const finish = async () => {
      open();
      await done;
    };
    onTestFinished(finish);
    return finish;
  }

  /** `count` tasks each hold a slot, and then ask for another. The test's end lets them go. */
  function nest(agent: Agent, target: T, use: Use, count: number) {
    const [full, abandoned] = [gate(), gate()];
    let holders = 0;
    async function askAgain() {
      await use(target, () => 'inner'); // inner request
    }
    async function holdAndAsk() {
      if (++holders === count) full.open();
      await full.opened;
      // The way out is a race that the agent cannot know of. A real pool could not be closed otherwise.
      await unseenRace([askAgain(), abandoned.opened]);
    }
    const done = Promise.all(
      Array.from({ length: count }, () => agent.task('nested', () => use(target, holdAndAsk))),
    );
    onTestFinished(async () => {
      abandoned.open();
      await done;
    });
    return done;
  }

  describe(`${title} conforms`, () => {
    for (const [form, use] of forms as [string, Use][]) {
      test(`${form}: records waits, grants and releases, and leaves no task behind`, async () => {
        const { agent, coordinator, target } = await setUp();
        const finishHolders = occupy(agent, target, use, capacity);
        await expectResource(agent, { name: 'slots', held: capacity, waiters: 0 });
        const finishWaiter = occupy(agent, target, use, 1);
        await expectResource(agent, { capacity, held: capacity, waiters: 1 });
        expect(await coordinator.check()).toEqual([]);
        await finishHolders();
        await expectResource(agent, { held: 1, waiters: 0 });
        await finishWaiter();
        await expectResource(agent, { held: 0, waiters: 0 });
        expect(agent.inspect().tasks).toEqual([]);
      });

      test(`${form}: keeps results and errors, and frees the slot after a failure`, async () => {
        const { agent, target } = await setUp();
        const [result, error] = [{}, new Error('failed')];
        const fail = () => {
          throw error;
        };
        expect(await use(target, () => result)).toBe(result);
        expect(await use(target, async () => result)).toBe(result);
        await expect(use(target, fail)).rejects.toBe(error);
        await expect(agent.task('failing', () => use(target, async () => fail()))).rejects.toBe(
          error,
        );
        await expectResource(agent, { held: 0, waiters: 0 });
        expect(agent.inspect().tasks).toEqual([]);
      });

      test(`${form}: keeps each caller's task under contention`, async () => {
        const { agent, target } = await setUp();
        const probe = agent.channel({ name: 'probe' });
        const names = Array.from({ length: capacity * 4 }, (_, i) => `caller ${i}`);
        async function whoAmI(label: string) {
          await sleep(1);
          const call = probe.call({ label });
          const owner = agent.inspect().tasks.find((task) => task.waits.includes(label));
          call.end();
          return owner?.name;
        }
        const seen = names.map((name) =>
          agent.task(name, async () => [await use(target, () => whoAmI(name)), await whoAmI(name)]),
        );
        expect(await Promise.all(seen)).toEqual(names.map((name) => [name, name]));
      });

      test(`${form}: finds holders that all ask again, with the line`, async () => {
        const { agent, heard, target } = await setUp();
        nest(agent, target, use, capacity);
        const incident = await until(() => heard.deadlock[0]);
        expect(incident.verdict).toBe(form === 'scope' ? 'confirmed' : 'suspected');
        expect(incident.resources).toMatchObject([{ name: 'slots', capacity, held: capacity }]);
        const waits = incident.tasks.flatMap((task) => task.waits).filter((w) => w.kind === 'slot');
        expect(waits).toHaveLength(capacity);
        for (const { stack } of waits) {
          expect(stack.find((site) => site.function === 'askAgain')?.line).toBe(
            lineOf(thisFile, 'inner request'),
          );
        }
      });

      test(`${form}: break fails exactly one task, and leaves the resource whole`, async () => {
        const consent = form === 'scope' ? 'confirmed' : 'suspected';
        const { agent, heard, target } = await setUp({}, { break: consent });
        const [full, abandoned] = [gate(), gate()];
        onTestFinished(() => abandoned.open());
        const ran: number[] = [];
        let holders = 0;
        const tasks = Array.from({ length: capacity }, (_, id) =>
          agent.task('nested', () =>
            use(target, async () => {
              if (++holders === capacity) full.open();
              await full.opened;
              await unseenRace([use(target, () => ran.push(id)), abandoned.opened]);
            }),
          ),
        );
        const outcomes = await Promise.allSettled(tasks);
        const errors = outcomes.flatMap((o) => (o.status === 'rejected' ? [o.reason] : []));
        expect(errors).toEqual([expect.any(DeadlockError)]);
        expect((await until(() => heard.resolved[0])).resolution).toBe('broken');

        // Every slot can be taken at once, so the victim's late grant has come back.
        const finish = occupy(agent, target, use, capacity);
        await expectResource(agent, { capacity, held: capacity, waiters: 0 });
        await finish();
        await expectResource(agent, { held: 0, waiters: 0 });
        const survivors = outcomes.flatMap((o, id) => (o.status === 'fulfilled' ? [id] : []));
        expect(ran.sort()).toEqual(survivors);
        expect(agent.inspect().tasks).toEqual([]);
      });

      test(`${form}: says nothing while one holder can still finish`, async () => {
        const { agent, coordinator, heard, target } = await setUp();
        const finish = occupy(agent, target, use, 1);
        await expectResource(agent, { held: 1 });
        // With a single slot there is no room to nest, so the twin is a plain line.
        const rest =
          capacity > 1
            ? nest(agent, target, use, capacity - 1)
            : agent.task('next', () => use(target, () => {}));
        await expectResource(agent, { held: capacity, waiters: Math.max(1, capacity - 1) });
        await sleep(100);
        expect(await coordinator.check()).toEqual([]);
        await finish();
        await rest;
        expect(heard.deadlock).toEqual([]);
      });
    }

    if (acquire) {
      /** Tasks take every slot, pass its releaser to `handOver`, and end. Then one more asks. */
      async function leaveBehind(agent: Agent, target: T, handOver: () => unknown) {
        const releasers: (() => unknown)[] = [];
        for (let slot = 0; slot < capacity; slot++) {
          await agent.task('taker', async () => {
            releasers.push(await acquire!(target));
            handOver();
          });
        }
        const next = agent.task('next', () => manual(target, () => {}));
        const giveBack = async () => {
          for (const release of releasers.splice(0)) await release();
          await next;
        };
        onTestFinished(giveBack);
        await expectResource(agent, { held: capacity, waiters: 1 });
        return giveBack;
      }

      test('finds a leak, with the line that took the slot', async () => {
        const { agent, heard, target } = await setUp();
        // Some resources note lines only once they have been in trouble, so it leaks twice.
        const giveBack = await leaveBehind(agent, target, () => {});
        await until(() => heard.leak[0]);
        await giveBack();
        await until(() => heard.resolved[0]);
        await leaveBehind(agent, target, () => {});
        const incident = await until(() => heard.leak[1]);
        const takers = incident.tasks.filter((task) => task.holds.length > 0);
        expect(takers).toMatchObject(Array(capacity).fill({ name: 'taker', ended: true }));
        for (const { site } of takers.flatMap((task) => task.holds)) {
          expect(site?.file).toMatch(/^test\b/);
          const line = readFileSync(site!.file, 'utf8').split('\n')[site!.line - 1];
          expect(line).toMatch(new RegExp(['acquire', ...subject.methods].join('|')));
        }
        expect(heard.deadlock).toEqual([]);
      });

      test('sees no leak in a slot handed to background work that is waiting', async () => {
        const { agent, coordinator, heard, target } = await setUp();
        const [remote, answer] = [agent.channel({ name: 'remote' }), gate()];
        const work = () => remote.call({ label: 'upload' }).track(answer.opened);
        const giveBack = await leaveBehind(agent, target, work);
        await sleep(200);
        expect(await coordinator.check()).toEqual([]);
        expect(heard.leak).toEqual([]);
        answer.open();
        await giveBack();
      });
    }

    if (scope) {
      test('leaves unhandled rejections as they were', async () => {
        async function observe(target: T) {
          return unhandledDuring(async () => {
            const ran = gate();
            scope!(target, () => {
              ran.open();
              return Promise.reject('ignored');
            });
            await ran.opened;
            await scope!(target, () => Promise.reject('caught')).then(undefined, () => {});
            await sleep(50);
          });
        }
        const { target } = await setUp();
        expect(await observe(target)).toEqual(await observe(await create()));
      });

      test("leaves the callback's this, arguments and other contexts as they were", async () => {
        const storage = new AsyncLocalStorage<number>();
        function observe(target: T) {
          async function callback(this: unknown, ...args: unknown[]) {
            await sleep(1);
            return [typeof this, args.map((arg) => typeof arg), storage.getStore()];
          }
          const ids = Array.from({ length: capacity + 1 }, (_, id) => id);
          return Promise.all(ids.map((id) => storage.run(id, () => scope!(target, callback))));
        }
        const { target } = await setUp();
        expect(await observe(target)).toEqual(await observe(await create()));
      });
    }

    test('keeps the names and arity of methods', async () => {
      const shape = (target: any) =>
        subject.methods.map((key) => [
          (owner(target) as any)[key].name,
          (owner(target) as any)[key].length,
        ]);
      const bare = shape(await create());
      const { original, target } = await setUp();
      expect(shape(target)).toEqual(bare);
      expect(target === original).toBe(!subject.wraps);
    });

    test('records once when applied twice', async () => {
      const { agent, original, target } = await setUp();
      expect(subject.instrument(agent, original)).toBe(target);
      expect(subject.instrument(agent, target)).toBe(target);
      occupy(agent, target, anyForm, 1);
      await expectResource(agent, { name: 'slots', held: 1, waiters: 0 });
    });

    test('is undone by close(), even with work in flight', async () => {
      const original: any = await create();
      const methods = () => subject.methods.map((key) => (owner(original) as any)[key]);
      const before = methods();
      const { agent } = startAgent();
      const target = subject.instrument(agent, original);
      const finish = occupy(agent, target, anyForm, capacity + 1);
      await expectResource(agent, { held: capacity, waiters: 1 });
      await agent.close();
      expect(methods()).toEqual(before);
      await finish();
      const held = () => agent.inspect().resources.some((resource) => resource.held > 0);
      expect(await anyForm(target, held)).toBe(false);
    });

    test('starts no evaluation for an event that `relevant` refuses', async () => {
      const events: unknown[] = [];
      const { agent, coordinator, heard, target } = await setUp({
        relevant: (event) => events.push(event) < 0,
      });
      nest(agent, target, anyForm, capacity);
      await until(() => events.length);
      await sleep(100);
      expect(events[0]).toMatchObject({ kind: 'resource', service: 'test', name: 'slots' });
      expect(heard.deadlock).toEqual([]);
      expect(await until(async () => (await coordinator.check())[0])).toMatchObject({
        kind: 'deadlock',
      });
    });

    test('says what it expected of a wrong argument', async () => {
      const { agent } = startAgent();
      const target = await create();
      const instrument = subject.instrument as (...args: unknown[]) => unknown;
      expect(() => instrument(target, agent)).toThrow(/expected an agent/);
      for (const wrong of [undefined, null, 3, {}, () => {}]) {
        expect(() => instrument(agent, wrong)).toThrow(/^instrument\w+: expected /);
      }
      expect(() => instrument(agent, target, 'db')).toThrow(/options to be an object/);
      expect(() => instrument(agent, target, { name: 7 })).toThrow(/name to be/);
      expect(() => instrument(agent, target, { relevant: true })).toThrow(/relevant to be/);
      expect(agent.inspect().resources).toEqual([]);
    });

    for (const [form, reason] of Object.entries(lacks)) {
      test(`the cases that need ${form}`, ({ skip }) => skip(reason));
    }
  });
}

// An instrumented object must look and behave to tests and subclasses as a bare one does.
import { createRequire, syncBuiltinESMExports } from 'node:module';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { sleep } from '../support/processes.js';
import { startAgent } from '../support/stillpoint.js';
import { forEachSubject, type Specimen } from './conformance-subjects.js';
import { usePrismaClient } from './transactions-orms.js';

const require = createRequire(import.meta.url);
usePrismaClient();

function declarerOf(object: object, key: string): any {
  return Object.hasOwn(object, key) ? object : declarerOf(Object.getPrototypeOf(object), key);
}

/** What reflection shows of an object and its classes, apart from the identity of values. */
function shapeOf(object: object | null): unknown[] {
  if (!object || object === Object.prototype) return [];
  const own = Object.entries(Object.getOwnPropertyDescriptors(object)).map(([key, property]) => {
    const { value, enumerable, configurable, writable } = property;
    const method = typeof value === 'function' && [value.name, value.length];
    return [key, { enumerable, configurable, writable, method, accessor: !!property.get }];
  });
  return [Object.fromEntries(own), ...shapeOf(Object.getPrototypeOf(object))];
}

/** Whether the agent hears of an operation. */
async function isWatched(agent: ReturnType<typeof startAgent>['agent'], specimen: Specimen) {
  const done = agent.task('caller', () => specimen.operate(() => sleep(1)));
  const isAtWork = () =>
    agent
      .inspect()
      .tasks.some((task) => task.name !== 'caller' || task.holds.length + task.waits.length > 0);
  let seen = false;
  for (let over = false; !over && !seen; ) {
    seen = isAtWork();
    over = await Promise.race([done.then(() => true), nextTurn(false)]);
  }
  await done;
  return seen;
}

await forEachSubject(({ methods, classless, create }) => {
  test('a stub on the prototype gets the call as it is, and is gone once restored', async ({
    skip,
  }) => {
    if (classless) skip(classless);
    const { agent } = startAgent();
    const [early, late] = [await create(), await create()];
    early.instrument(agent);
    const [argument, result] = [() => {}, {}];
    const stubs = methods.map((key) =>
      vi.spyOn(declarerOf(Object.getPrototypeOf(early.target), key), key).mockReturnValue(result),
    );
    const restore = () => {
      for (const stub of stubs) stub.mockRestore();
    };
    try {
      late.instrument(agent);
      for (const { target } of [early, late]) {
        methods.forEach((key, index) => {
          expect(target[key](argument), key).toBe(result);
          expect(stubs[index]!.mock.lastCall![0], key).toBe(argument);
        });
      }
    } finally {
      restore();
    }
    expect([await isWatched(agent, early), await isWatched(agent, late)]).toEqual([true, true]);
  });

  test("a subclass's override keeps its arguments and its result", async ({ skip }) => {
    if (classless) skip(classless);
    const { agent } = startAgent();
    const specimen = await create();
    const base = Object.getPrototypeOf(specimen.target);
    const subclass = Object.create(base);
    const marker = () => {};
    for (const key of methods) {
      subclass[key] = function (...args: unknown[]) {
        return args[0] === marker ? marker : base[key].apply(this, args);
      };
    }
    Object.setPrototypeOf(specimen.target, subclass);
    specimen.instrument(agent);
    for (const key of methods) expect(specimen.target[key](marker), key).toBe(marker);
    expect(await isWatched(agent, specimen)).toBe(true);
  });

  test('a spy on the instance stays itself', async ({ skip }) => {
    if (classless) skip(classless);
    const { agent } = startAgent();
    const [first, spied] = [await create(), await create()];
    first.instrument(agent);
    const spies = methods.map((key) => vi.spyOn(spied.target, key));
    spied.instrument(agent);
    expect(methods.map((key) => spied.target[key])).toEqual(spies);
    expect(await isWatched(agent, spied)).toBe(true);
  });

  test('no timer of ours goes through a function that fake timers replace', async () => {
    const { agent } = startAgent();
    const specimen = await create();
    const callers: string[] = [];
    const places: [any, string[]][] = [
      [globalThis, ['setTimeout', 'setInterval', 'setImmediate']],
      [require('node:timers'), ['setTimeout', 'setInterval', 'setImmediate']],
      [require('node:timers/promises'), ['setTimeout']],
      [performance, ['now']],
    ];
    for (const [owner, keys] of places) {
      for (const key of keys) {
        const real = owner[key];
        owner[key] = (...args: unknown[]) => {
          callers.push(String(new Error().stack).split('\n')[2]!);
          return real.apply(owner, args);
        };
        onTestFinished(() => {
          owner[key] = real;
          syncBuiltinESMExports();
        });
      }
    }
    specimen.instrument(agent);
    // The second waits for long enough that an adapter begins to ask who is in its way.
    const hold = () => new Promise((resolve) => setTimeout(resolve, 80));
    await Promise.all([specimen.operate(hold), specimen.operate(hold)]);
    expect(callers.some((caller) => caller.includes('conformance-harmless'))).toBe(true);
    expect(
      callers.filter(
        (caller) => /dist.(src|adapters)/.test(caller) && !/node_modules/.test(caller),
      ),
    ).toEqual([]);
  });

  test('property descriptors stay as they were', async () => {
    const { agent } = startAgent();
    const specimen = await create();
    const before = shapeOf(specimen.target);
    specimen.instrument(agent);
    expect(shapeOf(specimen.target)).toEqual(before);
  });
});

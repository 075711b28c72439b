import fc from 'fast-check';
import { expect, test } from 'vitest';
import { startProgram } from '../support/processes.js';
import { startAgent } from '../support/stillpoint.js';

async function run(name: string) {
  const options = { args: [name], execArgv: ['--expose-gc'] };
  const program = startProgram('test/end-to-end/fixtures/harmless.mjs', options);
  expect(await program.exited).toBe(0);
  expect(program.stderr).toBe('');
  return program.stdout;
}

test('scopes that start one another for ever keep nothing alive', async () => {
  expect(Number.parseFloat(await run('poll'))).toBeLessThan(50);
});

test('a timer or socket that outlives its request does not keep it alive', async () => {
  expect(await run('pooled')).toBe('req freed,res freed\n');
});

test('where Bluebird is the global Promise, a deadlock is still suspected', async () => {
  const program = startProgram('test/end-to-end/fixtures/bluebird.cjs');
  await program.exited;
  expect([program.stdout, program.stderr]).toEqual(['suspected\n', '']);
});

test('an event loop that another beforeExit listener revives is not taken for empty', async () => {
  expect(await run('flush')).toBe('notified\n');
});

test('every nest of races has the same winner under an agent', async () => {
  const nativeRace = Promise.race;
  startAgent();
  expect(Promise.race).not.toBe(nativeRace);
  const leaf = fc.record({ id: fc.nat(), ticks: fc.nat(4), fails: fc.boolean() });
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof({ maxDepth: 3 }, leaf, fc.array(tie('tree'), { minLength: 1, maxLength: 3 })),
  }));
  function build(node: any, race: typeof Promise.race): unknown {
    if (Array.isArray(node))
      return race.call(
        Promise,
        node.map((child) => build(child, race)),
      );
    if (node.ticks === 0) return node.id;
    let promise = node.fails ? Promise.reject(node.id) : Promise.resolve(node.id);
    for (let tick = 1; tick < node.ticks; tick++) promise = promise.then();
    return promise;
  }
  const property = fc.asyncProperty(tree, async (node) => {
    const expected = await Promise.allSettled([build(node, nativeRace)]);
    expect(await Promise.allSettled([build(node, Promise.race)])).toEqual(expected);
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
  await expect(Promise.race(7 as any)).rejects.toThrow(TypeError);
});

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { startProgram } from '../support/processes.js';
import { startAgent } from '../support/stillpoint.js';
import { HOOK, reports } from './register-programs.js';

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

test.each([
  ['same', 1.15],
  ['derived', 1.6],
])(
  'races with the %s long-lived promise keep at most %d times what they do bare',
  async (kind, ratio) => {
    const [bare, hooked] = await Promise.all(
      [[], HOOK].map(async (hook) => {
        const options = { args: [kind], execArgv: ['--expose-gc', ...hook] };
        const program = startProgram('test/end-to-end/fixtures/races.mjs', options);
        await program.exited;
        return Number.parseFloat(program.stdout);
      }),
    );
    expect(hooked).toBeLessThan(bare! * ratio);
  },
);

test('under the hook, a stub that precedes the first instance keeps its call, and the instance is watched', async () => {
  const program = startProgram('test/end-to-end/fixtures/stub-first.mjs', { execArgv: HOOK });
  await program.exited;
  expect(program.stdout).toBe('job\n');
  expect(reports(program.stderr)).toEqual(['Deadlock (confirmed)']);
});

test.each([
  ['wrong argument', /^1\nCannot read properties of null/, true],
  ['after the original', /^1\nCannot read properties of null/, true],
  ['on purpose', /^refused\n$/, false],
  ['healthy', /^1\nCannot read properties of null/, false],
])('in a minified bundle, a wrapper that is "%s" prints %s', async (wrapper, stdout, disabled) => {
  const folder = mkdtempSync(join(tmpdir(), 'stillpoint-bundle-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const outfile = join(folder, 'app.cjs');
  const entryPoints = ['test/end-to-end/fixtures/bundled.cjs'];
  await build({
    entryPoints,
    outfile,
    bundle: true,
    minify: true,
    platform: 'node',
    logLevel: 'error',
  });
  const program = startProgram(outfile, { args: [wrapper] });
  expect(await program.exited).toBe(0);
  expect(program.stdout).toMatch(stdout);
  expect(program.stderr.includes('disabled after a fault in the pool adapter')).toBe(disabled);
});

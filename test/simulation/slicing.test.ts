// Each version of three-phase slicing against a search of all cuts, and that search against the literature.
import { describe, expect, test } from 'vitest';
import { instanceAt } from '../../src/slicing/slice.js';
import { type SolveOptions, solve } from '../../src/slicing/solve.js';
import {
  consistentCuts,
  cutAt,
  type Execution,
  randomExecution,
  type StepCut,
  slicesOf,
  stateAt,
} from './execution.js';
import { forSeeds, Random } from './random.js';

const message = (id: number, from: number, content: string) => ({
  id,
  from,
  to: 1 - from,
  content,
});

/** Every consistent state as [p, p to q, q, q to p]. */
function statesOf(execution: Execution) {
  return consistentCuts(execution).map((cut) => {
    const { states, inTransit } = stateAt(execution, cut);
    const from = (process: number) =>
      inTransit.filter((m) => m.from === process).map((m) => m.content);
    return [states[0], from(0), states[1], from(1)];
  });
}

describe('the oracle', () => {
  test("gives Chandy and Lamport's single token its four states, and no other", () => {
    const [there, back] = [message(1, 0, 't'), message(2, 1, 't')];
    const steps = [
      { process: 0, state: 0, send: there },
      { process: 1, state: 1, receive: there },
      { process: 1, state: 0, send: back },
    ];
    const counted = statesOf({ initial: [1, 0], steps }).map((s) =>
      s.map((x: any) => x.length ?? x).join(''),
    );
    expect(counted.sort()).toEqual(['0001', '0010', '0100', '1000']);
  });

  test('finds their recorded state that never occurred', () => {
    const [m, n] = [message(1, 0, 'M'), message(2, 1, "M'")];
    const steps = [
      { process: 0, state: 'B', send: m },
      { process: 1, state: 'D', send: n },
      { process: 0, state: 'A', receive: n },
    ];
    const execution = { initial: ['A', 'q0'], steps };
    expect(statesOf(execution)).toContainEqual(['A', [], 'D', ["M'"]]);
    expect([0, 1, 2, 3].map((time) => cutAt(execution, time))).not.toContainEqual([0, 1]);
  });

  const [hundred, fifty] = [message(100, 0, '100'), message(50, 1, '50')];
  const bank = {
    initial: [500, 200],
    steps: [
      { process: 0, state: 400, send: hundred },
      { process: 1, state: 150, send: fifty },
      { process: 0, state: 450, receive: fifty },
      { process: 1, state: 250, receive: hundred },
    ],
  };

  test("rejects the reading of 800 in Kshemkalyani, Raynal and Singhal's bank", () => {
    expect(statesOf(bank)).not.toContainEqual([500, ['100'], 150, ['50']]);
    for (const state of statesOf(bank))
      expect(state.flat().reduce((a: number, b) => a + Number(b), 0)).toBe(700);
  });

  test("has that bank's marker snapshot, and so has version 2.B", () => {
    expect(statesOf(bank)).toContainEqual([500, [], 150, ['50']]);
    const slices = slicesOf(
      bank,
      [
        [0, 1],
        [2, 2],
        [2, 2],
      ],
      { ordered: true, distinct: false },
    );
    const { cut, inTransit } = solve(slices, { version: '2A', cut: 'earliest' });
    expect(slices.map((slice, p) => instanceAt(slice, cut[p]!).variables.state)).toEqual([
      500, 150,
    ]);
    expect(inTransit.map((m) => m.payload?.value)).toEqual([50]);
  });
});

/** Three waves, each starting after the last has ended. Returns whether the solver committed itself. */
function compare(
  seed: number,
  options: SolveOptions,
  channels: { fifo: boolean; duplicates: boolean },
) {
  const random = new Random(seed);
  const execution = randomExecution(random, channels);
  const end = execution.steps.length;
  const first = random.int(0, end);
  const second = random.int(first, Math.min(end, first + 12));
  const wave = (from: number, to: number) =>
    cutAt(
      execution,
      execution.initial.map(() => random.int(from, to)),
    );
  const [z, a] = [wave(Math.max(0, first - 6), first), wave(first, second)];
  // The FIFO versions wait in the third wave for what was sent by the second.
  const b = options.phases === 2 ? a : channels.fifo ? cutAt(execution, end) : wave(second, end);
  const slices = slicesOf(execution, [z, a, b], {
    ordered: channels.fifo,
    distinct: !channels.duplicates,
  });

  const size = (cut: StepCut) => cut.reduce((sum, length) => sum + length);
  const cuts = consistentCuts(execution, z, a).sort((x, y) => size(x) - size(y));
  const expected = stateAt(execution, cuts.at(options.cut === 'earliest' ? 0 : -1)!);
  const { cut, inTransit, gaps, needsThirdWave } = solve(slices, options);
  if (needsThirdWave || gaps.some((gap) => gap.about === 'states')) return 'unknown';
  expect(slices.map((slice, p) => instanceAt(slice, cut[p]!).variables.state)).toEqual(
    expected.states,
  );
  if (gaps.length === 0 && options.phases !== 2) {
    expect(inTransit.map((m) => m.payload?.value).sort()).toEqual(
      expected.inTransit.map((m) => m.id).sort(),
    );
  }
  if (channels.fifo && options.version !== '1') expect(gaps).toEqual([]);
  return cuts.at(-1)!.join() === a.join() ? 'whole' : 'truncated';
}

function outcomes(options: SolveOptions, channels: { fifo: boolean; duplicates: boolean }) {
  const counts = { unknown: 0, whole: 0, truncated: 0 };
  forSeeds(1000, (seed) => counts[compare(seed, options, channels)]++);
  return counts;
}

test.each<[string, SolveOptions]>([
  ['2', { version: '2' }],
  ['2.A', { version: '2A' }],
  ['2.B', { version: '2A', cut: 'earliest' }],
  ['2.C', { version: '2A', phases: 2 }],
  ['auto', {}],
])('version %s equals the search on FIFO channels with duplicates', (_, options) => {
  const { unknown, truncated } = outcomes(options, { fifo: true, duplicates: true });
  expect(unknown).toBe(0);
  expect(truncated).toBeGreaterThan(30);
});

test('version 1 equals the search on channels that reorder', () => {
  const { unknown, truncated } = outcomes({ version: '1' }, { fifo: false, duplicates: false });
  expect(unknown).toBe(0);
  expect(truncated).toBeGreaterThan(30);
});

test('version 1 with duplicates gives that cut, or unknown', () => {
  const { unknown, whole } = outcomes({ version: '1' }, { fifo: false, duplicates: true });
  expect(Math.min(unknown, whole)).toBeGreaterThan(100);
});

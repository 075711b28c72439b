// Each modality against a brute-force search from the definitions, and against the literature's examples.
import { describe, expect, test } from 'vitest';
import {
  clocksOf,
  definitely,
  instantaneously,
  possibly,
  type Recording,
} from '../../src/recording/index.js';
import { randomExecution } from '../simulation/execution.js';
import { forSeeds, Random } from '../simulation/random.js';

/** `values[p][k]` is x after k events, `times[p]` the start, events and end, and "1.4>2.4" a message. */
function recordingOf(
  values: number[][],
  messages: string[] = [],
  times?: number[][],
  error = 0,
): Recording {
  const interval = (p: number, k: number): [number, number] => [
    (times?.[p]?.[k] ?? 0) - error,
    (times?.[p]?.[k] ?? 0) + error,
  ];
  const place = (text: string) =>
    text.split('.').map((part) => Number(part) - 1) as [number, number];
  return {
    format: 1,
    startedAt: '',
    durationMs: 0,
    driftPpm: 0,
    missing: [],
    instances: values.map(([x, ...rest], p) => ({
      service: `p${p + 1}`,
      instance: `i${p + 1}`,
      variables: { x: x! },
      start: interval(p, 0),
      end: interval(p, rest.length + 1),
      events: rest.map((value, k) => ({
        time: interval(p, k + 1),
        ...(value !== values[p]![k] && { set: { x: value } }),
      })),
    })),
    messages: messages.map((text) => {
      const [sent, received] = text.split('>').map(place);
      return { kind: 'message', channel: 'c', name: text, sent, received };
    }),
  };
}

const on = (test: (xs: number[]) => boolean) => (states: any[]) =>
  test(states.map((s) => s.variables.x));
const counting = (events: number) => Array.from({ length: events + 1 }, (_, k) => k);

/** Every point that a modality tests, when the predicate never holds and x counts the events. */
function visited(search: (predicate: any) => unknown) {
  const points: string[] = [];
  search(on((xs) => points.push(xs.join('')) < 0));
  return points;
}

describe("Babaoglu and Marzullo's examples", () => {
  const rpc = recordingOf([6, 3, 6].map(counting), [
    '1.1>3.2',
    '2.1>1.2',
    '3.3>1.3',
    '3.4>2.2',
    '1.4>2.3',
    '1.5>3.6',
  ]);

  test('the three servers have these clocks, 58 consistent cuts, and no ghost', () => {
    const clocks = clocksOf(rpc);
    expect(clocks.map((own) => own.map((c) => c.lamport).join(''))).toEqual([
      '124567',
      '156',
      '123457',
    ]);
    expect(clocks.map((own) => own.map((c) => c.vector.join('')).join(' '))).toEqual([
      '100 210 313 413 513 613',
      '010 124 434',
      '001 102 103 104 105 516',
    ]);
    const cuts = visited((predicate) => possibly(rpc, predicate));
    expect([cuts.length, cuts.includes('524'), cuts.includes('326')]).toEqual([58, true, false]);
    const cycle = on(
      ([a, b, c]) => [2, 3].includes(a!) && [2, 3].includes(b!) && [2, 6].includes(c!),
    );
    expect(possibly(rpc, cycle).verdict).toBe('no');
  });

  const messages = ['1.4>2.4', '2.3>1.5', '2.1>1.2'];

  test('the two processes have this lattice', () => {
    const cuts = visited((predicate) =>
      possibly(recordingOf([6, 5].map(counting), messages), predicate),
    );
    const expected = '00 01 10 02 11 03 12 21 13 22 31 23 32 41 33 42 43 44 53 45 54 63 55 64 65';
    expect(cuts.sort()).toEqual(expected.split(' ').sort());
  });

  test('and these verdicts', () => {
    const run = recordingOf(
      [
        [0, 3, 3, 4, 4, 4, 5],
        [10, 6, 4, 4, 4, 2],
      ],
      messages,
    );
    const apart = on(([x, y]) => y! - x! === 2);
    expect(possibly(run, apart)).toMatchObject({ verdict: 'yes', witness: { cut: [3, 1] } });
    expect(
      definitely(
        run,
        on(([x, y]) => x === y),
      ).verdict,
    ).toBe('yes');
    expect(
      possibly(
        run,
        on(([x, y]) => x !== y),
      ).verdict,
    ).toBe('yes');
    const { verdict, run: avoiding } = definitely(run, apart);
    expect([verdict, avoiding!.at(0), avoiding!.at(-1)]).toEqual(['no', [0, 0], [6, 5]]);
    expect(avoiding).not.toContainEqual([3, 1]);
  });
});

describe('slips in the published algorithms', () => {
  const single = recordingOf([[0], [0]]);

  test('Definitely says no where the first cut is also the last, and on any finite run', () => {
    expect(definitely(single, () => false).verdict).toBe('no');
    expect(
      definitely(
        recordingOf([
          [0, 1],
          [0, 1],
        ]),
        () => false,
        { order: 'clocks' },
      ).verdict,
    ).toBe('no');
  });

  test('Poss tests the bottom state, which need not be the first states', () => {
    const late = recordingOf(
      [[0, 1], [0]],
      [],
      [
        [0, 5, 20],
        [10, 20],
      ],
    );
    expect(visited((predicate) => possibly(late, predicate, { order: 'clocks' }))).toEqual(['10']);
  });

  test("Poss skips no state of Stoller's second computation, where Inst has two", () => {
    const run = recordingOf(
      [
        [1, 2, 3],
        [1, 2],
      ],
      [],
      [
        [0, 9, 11, 20],
        [0, 10, 20],
      ],
      1,
    );
    expect(visited((predicate) => possibly(run, predicate, { order: 'clocks' }))).toHaveLength(6);
    expect(visited((predicate) => instantaneously(run, predicate))).toEqual(['11', '32']);
  });

  test('Inst compares a process that has both extremes with the others', () => {
    const run = recordingOf(
      [[0], [0]],
      [],
      [
        [100, 105],
        [98, 106],
      ],
      10,
    );
    expect(instantaneously(run, () => true).verdict).toBe('no');
  });

  test('a state on every path need not be Inst', () => {
    const run = recordingOf(
      [[0], [0]],
      [],
      [
        [1, 4],
        [5, 8],
      ],
      1,
    );
    expect(definitely(run, () => true, { order: 'clocks' }).verdict).toBe('yes');
    expect(instantaneously(run, () => true).verdict).toBe('no');
  });
});

function randomRecording(random: Random) {
  const { initial, steps } = randomExecution(random, {
    fifo: false,
    duplicates: false,
    steps: random.int(2, 8),
  });
  const values = initial.map(() => [random.int(0, 2)]);
  const times = initial.map(() => [0]);
  const places = new Map<unknown, string>();
  const messages: string[] = [];
  steps.forEach(({ process, send, receive }, index) => {
    const place = `${process + 1}.${values[process]!.push(random.int(0, 2)) - 1}`;
    times[process]!.push(2 * index + 2);
    if (send) places.set(send, place);
    if (receive) messages.push(`${places.get(receive)}>${place}`);
  });
  for (const own of times) own.push(2 * steps.length + 4);
  return { values, recording: recordingOf(values, messages, times, random.pick([0.4, 1.2, 3])) };
}

function bruteForce(
  { instances, messages }: Recording,
  order: string,
  holds: (cut: number[]) => boolean,
) {
  let cuts: number[][] = [[]];
  for (const { events } of instances)
    cuts = cuts.flatMap((cut) => counting(events.length).map((k) => [...cut, k]));
  const began = (p: number, k: number) => instances[p]!.events[k - 1]?.time ?? instances[p]!.start;
  const ended = (p: number, k: number) => instances[p]!.events[k]?.time ?? instances[p]!.end;
  const consistent = cuts.filter(
    (cut) =>
      (order === 'clocks' ||
        messages.every(
          ({ sent, received }) => received![1] >= cut[received![0]]! || sent![1] < cut[sent![0]]!,
        )) &&
      (order === 'messages' ||
        cut.every((k, p) => cut.every((l, q) => p === q || ended(p, k)[1] >= began(q, l)[0]))),
  );
  const byKey = new Map(consistent.map((cut) => [cut.join(), cut]));
  const avoidable = new Set<string>();
  for (const cut of consistent.toReversed()) {
    const next = cut.map((k, p) => cut.with(p, k + 1).join()).filter((key) => byKey.has(key));
    if (!holds(cut) && (next.length === 0 || next.some((key) => avoidable.has(key))))
      avoidable.add(cut.join());
  }
  // A state lasts for as long as its value does.
  const changes = (p: number, k: number) =>
    k === 0 || k > instances[p]!.events.length || instances[p]!.events[k - 1]!.set;
  const until = (p: number, k: number): number => (changes(p, k + 1) ? k : until(p, k + 1));
  const certain = cuts.filter((cut) =>
    cut.every(
      (k, p) =>
        changes(p, k) && cut.every((l, q) => p === q || ended(p, until(p, k))[0] > began(q, l)[1]),
    ),
  );
  return {
    byKey,
    possibly: consistent.some(holds),
    definitely: !avoidable.has(consistent[0]!.join()),
    instant: certain.some(holds),
  };
}

test.each(['messages', 'clocks', 'both'] as const)(
  'by %s, each modality equals the search',
  (order) => {
    const verdicts = new Set<string>();
    forSeeds(1000, (seed) => {
      const random = new Random(seed);
      const { values, recording } = randomRecording(random);
      const wanted = values.map(() => random.int(0, 2));
      const total = random.int(0, 5);
      const conjunction = Object.fromEntries(
        wanted.map((x, p) => [`p${p + 1}`, (v: any) => v.x === x]),
      );
      const general = (xs: number[]) => xs.reduce((a, b) => a + b) === total;
      const cases = [
        [on(general), general],
        [conjunction, (xs: number[]) => xs.join() === wanted.join()],
      ] as const;
      for (const [predicate, test] of cases) {
        const holds = (cut: number[]) => test(cut.map((k, p) => values[p]![k]!));
        const expected = bruteForce(recording, order, holds);
        const found = [
          possibly(recording, predicate, { order }),
          definitely(recording, predicate, { order }),
          instantaneously(recording, predicate),
        ];
        expect(found.map(({ verdict }) => verdict)).toEqual(
          [expected.possibly, expected.definitely, expected.instant].map((yes) =>
            yes ? 'yes' : 'no',
          ),
        );
        for (const { witness } of found) if (witness) expect(holds(witness.cut)).toBe(true);
        if (found[0]!.witness) expect(expected.byKey.has(found[0]!.witness.cut.join())).toBe(true);
        verdicts.add(found.map(({ verdict }) => verdict).join());
      }
    });
    expect([...verdicts]).toEqual(
      expect.arrayContaining(['no,no,no', 'yes,no,no', 'yes,yes,no', 'yes,yes,yes']),
    );
  },
);

test('a search past its budget is unknown, and a conjunction needs none', () => {
  const wide = recordingOf([200, 200, 200, 200].map(counting));
  expect(possibly(wide, () => false, { budget: 1000 })).toMatchObject({
    verdict: 'unknown',
    reason: /budget/,
  });
  expect(definitely(wide, () => false, { budget: 1000 }).verdict).toBe('unknown');
  const last = { p1: (v: any) => v.x === 200, i4: (v: any) => v.x === 150 };
  expect(possibly(wide, last, { budget: 1 }).witness!.cut).toEqual([200, 0, 0, 150]);
  expect(possibly(wide, () => false, { budget: 1, variables: ['y'] }).verdict).toBe('no');
});

test('what is missing makes the answer unknown, unless the clocks do without it', () => {
  const recording = recordingOf([[0], [0]]);
  recording.missing.push({ kind: 'channel', name: 'http', reason: 'a proxy' });
  expect(possibly(recording, () => true)).toEqual({
    verdict: 'unknown',
    reason: 'channel "http" is missing: a proxy',
  });
  expect(possibly(recording, () => true, { order: 'clocks' }).verdict).toBe('yes');
  expect(
    possibly(
      recordingOf(
        [
          [0, 1],
          [0, 1],
        ],
        ['1.1>2.1', '2.1>1.1'],
      ),
      () => true,
    ).verdict,
  ).toBe('unknown');
});

test('wrong arguments say what was expected', () => {
  const recording = recordingOf([[0]]);
  expect(() => possibly({} as any, () => true)).toThrow(
    'possibly: expected a recording of format 1',
  );
  expect(() => definitely(recording, 7 as any)).toThrow('expected the predicate to be a function');
  expect(() => possibly(recording, { nobody: () => true })).toThrow(
    'expected a recorded service (p1), got "nobody"',
  );
  expect(() => possibly(recording, () => true, { order: 'time' as any })).toThrow(
    'expected order to be one of',
  );
  expect(() => instantaneously(recording, () => JSON.parse('{'))).toThrow('the predicate threw');
});

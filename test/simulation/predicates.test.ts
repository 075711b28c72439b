// Termination, virtual time, variables and their combinations, against the true state.
import { expect, test } from 'vitest';
import { KINDS, runPredicateSchedule } from './predicate-schedule.js';
import { forSeeds } from './random.js';

test.each(KINDS)('%s is found, and never early', (kind) => {
  expect(() => forSeeds(400, (seed) => runPredicateSchedule(seed, kind))).not.toThrow();
});

test.each(['termination', 'variables'] as const)(
  'ignoring the dirty bits finds %s early',
  (kind) => {
    const broken = { ignoreDirtyBits: true, algorithm: 'basic', delayMs: 40 } as const;
    expect(() => forSeeds(2000, (seed) => runPredicateSchedule(seed, kind, broken))).toThrow(
      /: early/,
    );
  },
);

test('lazy reading and BoundedMSPD each save messages', () => {
  const cost = (algorithm: 'basic' | 'bounded', lazy: boolean) => {
    let messages = 0;
    forSeeds(100, (seed) => {
      const options = { algorithm, lazy, agents: 4, delayMs: 1 };
      messages += runPredicateSchedule(seed, 'variables', options).cluster.sent.length;
    });
    return messages;
  };
  expect(cost('bounded', true)).toBeLessThan(cost('bounded', false));
  expect(cost('bounded', false)).toBeLessThan(cost('basic', false));
});

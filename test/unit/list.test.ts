import fc from 'fast-check';
import { expect, test } from 'vitest';
import { List, type ListNode } from '../../src/agent/ledger/list.js';
import { first, take } from '../../src/util/collections.js';

const steps = fc.array(
  fc.tuple(fc.constantFrom('join', 'join', 'leave', 'read', 'trim'), fc.nat(30)),
  {
    maxLength: 80,
    size: 'max',
  },
);

test('a line and its cursor act like a Set and its live iterator', () => {
  const property = fc.property(steps, (script) => {
    const line = new List<number>();
    const places: ListNode<number>[] = [];
    const members = new Set<number>();
    const next = line.cursor();
    let lastRead = -1;
    for (const [step, number] of script) {
      if (step === 'join') {
        members.add(places.length);
        places.push(line.join(places.length));
      } else if (step === 'leave') {
        members.delete(number);
        line.leave(places[number]);
      } else if (step === 'trim') {
        for (const member of members) if (members.size > number) members.delete(member);
        line.trim(number);
      } else {
        const expected = [...members].find((member) => member > lastRead);
        expect(next()).toBe(expected);
        lastRead = expected ?? lastRead;
      }
      const all = [...members];
      expect([[...line], line.size, first(line), take(line, 3)]).toEqual([
        all,
        all.length,
        all[0],
        all.slice(0, 3),
      ]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('a walk sees everyone who stays, and ends though others keep joining', () => {
  const line = new List<string>();
  const places = ['a', 'b', 'c', 'd'].map((name) => line.join(name));
  const seen = [];
  for (const name of line) {
    seen.push(name);
    line.join('late');
    if (name === 'a') for (const place of places.slice(0, 2)) line.leave(place);
  }
  expect(seen).toEqual(['a', 'c', 'd', 'late']);
});

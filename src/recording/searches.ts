import type { Lattice, LocalState, Point } from './lattice.js';

/** Says whether the predicate holds at a point. It throws `OverBudget` when it has been asked too often. */
export type Test = (point: Point) => boolean;

export class OverBudget extends Error {}

/** Cooper and Marzullo's sweep, level by level, so that only two levels are kept. */
export function searchPossibly(lattice: Lattice, bottom: Point, test: Test): Point | undefined {
  if (test(bottom)) return bottom;
  for (let level = [bottom]; level.length > 0; ) {
    const next = new Map<string, Point>();
    for (const point of level) {
      for (const successor of lattice.successors(point)) {
        const key = successor.join();
        if (next.has(key)) continue;
        if (test(successor)) return successor;
        next.set(key, successor);
      }
    }
    level = [...next.values()];
  }
  return undefined;
}

interface Step {
  point: Point;
  previous?: Step;
}

/**
 * Follows the runs that have avoided the predicate so far. Gives one that reaches the top, or else a
 * point at which the last of them met it. The bottom is tested too, even where it is also the top.
 */
export function searchDefinitely(
  lattice: Lattice,
  bottom: Point,
  test: Test,
): { met: Point } | { avoiding: Point[] } {
  let met = bottom;
  let level: Step[] = test(bottom) ? [] : [{ point: bottom }];
  while (level.length > 0) {
    const seen = new Set<string>();
    const next: Step[] = [];
    for (const step of level) {
      const successors = lattice.successors(step.point);
      if (successors.length === 0) {
        const avoiding: Point[] = [];
        for (let at: Step | undefined = step; at; at = at.previous) avoiding.push(at.point);
        return { avoiding: avoiding.reverse() };
      }
      for (const point of successors) {
        const key = point.join();
        if (seen.has(key)) continue;
        seen.add(key);
        if (test(point)) met = point;
        else next.push({ point, previous: step });
      }
    }
    level = next;
  }
  return { met };
}

/**
 * Stoller's Inst: walks the chain of global states whose local states certainly overlapped. Each head
 * is compared with every other, since the paper's test of two heaps' tops accepts too much.
 */
export function searchInstant(states: readonly LocalState[][], test: Test): Point | undefined {
  const point = states.map(() => 0);
  for (;;) {
    const heads = point.map((index, instance) => states[instance]?.[index]);
    if (!heads.every((head) => head !== undefined)) return undefined;
    let dropped = heads.findIndex((head) =>
      heads.some((other) => other !== head && head.ended[0] <= other.began[1]),
    );
    if (dropped < 0) {
      if (test(point)) return point;
      const endings = heads.map(({ ended }) => ended[0]);
      dropped = endings.indexOf(Math.min(...endings));
    }
    point[dropped] = (point[dropped] as number) + 1;
  }
}

import { defer } from '../../transport/system-clock.js';

const SHORTEST_TURN_MS = 1.5;
const LONGEST_TURN_MS = 3;
/** Leaves a wave the rest of its second. */
const BUDGET_MS = 250;

/** How long to work after a pause. A busy event loop comes round seldom, so its turns are longer. */
export function turnAfter(pausedMs: number): number {
  return Math.min(LONGEST_TURN_MS, Math.max(SHORTEST_TURN_MS, pausedMs / 2));
}

/**
 * Works in short turns of the event loop, and stops when its budget is spent, finished or not.
 * `step` returns whether there is more. Work that fits in one turn is done at once.
 */
export function pace(
  now: () => number,
  step: () => boolean,
  done: () => void,
  failed: (error: unknown) => void,
): void {
  let pausedAt = now();
  const deadline = pausedAt + BUDGET_MS;
  const turn = (): void => {
    try {
      const turnEnd = now() + turnAfter(now() - pausedAt);
      let more = step();
      while (more && now() < turnEnd) more = step();
      pausedAt = now();
      if (more && pausedAt < deadline) defer(turn);
      else done();
    } catch (error) {
      failed(error);
    }
  };
  turn();
}

import { defer } from '../transport/system-clock.js';

const TURN_MS = 1;
/** Leaves a wave the rest of its second. */
const BUDGET_MS = 250;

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
  const deadline = now() + BUDGET_MS;
  const turn = (): void => {
    try {
      const turnEnd = now() + TURN_MS;
      let more = step();
      while (more && now() < turnEnd) more = step();
      if (more && now() < deadline) defer(turn);
      else done();
    } catch (error) {
      failed(error);
    }
  };
  turn();
}

import { defer } from '../transport/system-clock.js';

const TURN_MS = 2;
/** Leaves a wave the rest of its second. */
const BUDGET_MS = 250;

/**
 * Does optional work in short turns of the event loop, and gives up on what the budget does not cover.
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

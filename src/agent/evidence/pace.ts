import { defer, systemClock } from '../../transport/system-clock.js';
import { NativePromise } from './native-promise.js';

/** The application waits for each turn, so even the longest is a few milliseconds. */
const SHORTEST_TURN_MS = 1.5;
const LONGEST_TURN_MS = 3;
/** Leaves a wave the rest of its second. */
const BUDGET_MS = 250;

/**
 * Repeats `step` while it returns true, in short turns of the event loop. It stops when its budget is
 * spent, finished or not. Work that fits in one turn is done at once, and `done` is then called at once.
 */
export async function pace(
  step: () => boolean | Promise<boolean>,
  done?: () => void,
  budgetMs = BUDGET_MS,
): Promise<void> {
  const { now } = systemClock;
  const deadline = now() + budgetMs;
  let turnEnd = now() + SHORTEST_TURN_MS;
  for (let more = step(); typeof more === 'boolean' ? more : await more; more = step()) {
    const pausedAt = now();
    if (pausedAt < turnEnd) continue;
    if (pausedAt >= deadline) break;
    await new NativePromise<void>(defer);
    // A busy event loop comes round seldom, so its turns are longer.
    turnEnd = now() + Math.min(LONGEST_TURN_MS, Math.max(SHORTEST_TURN_MS, (now() - pausedAt) / 2));
  }
  done?.();
}

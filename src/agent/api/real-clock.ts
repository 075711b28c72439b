import { defer, systemClock } from '../../transport/system-clock.js';
import { outsideTasks } from '../tracking/context.js';

/** Time for an adapter's own work. An application's fake timers neither see it nor stop it. */
export interface RealClock {
  /** Milliseconds that never run backwards, from an arbitrary origin. */
  now(): number;
  /** Milliseconds since the epoch. */
  wall(): number;
  /** Calls back in no task, and does not keep the process alive. Call the result to cancel. */
  after(delayMs: number, callback: () => void): () => void;
  /** Like `after`, as a promise. */
  sleep(delayMs: number): Promise<void>;
  /** Calls back in no task, in the next turn of the event loop. The process stays alive until then. */
  defer(callback: () => void): void;
}

/**
 * The clock that adapters use in place of the global timers.
 *
 * @example
 * const cancel = realClock.after(50, () => askWhoHoldsTheLock());
 */
export const realClock: RealClock = {
  now: systemClock.now,
  wall: systemClock.wall,
  after: (delayMs, callback) => outsideTasks(() => systemClock.after(delayMs, callback)),
  sleep: (delayMs) => new Promise((resolve) => realClock.after(delayMs, resolve)),
  defer: (callback) => outsideTasks(() => defer(callback)),
};

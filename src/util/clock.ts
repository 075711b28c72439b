export type Cancel = () => void;

/** Time, as the pure parts are given it. Production and the simulator each supply their own. */
export interface Clock {
  /** Milliseconds that never run backwards, from an arbitrary origin. */
  now(): number;
  /** Milliseconds since the epoch. */
  wall(): number;
  after(delayMs: number, callback: () => void): Cancel;
}

/** The longest delay that Node's timers can hold. A longer one fires at once. */
export const DELAY_MAX_MS = 2 ** 31 - 1;

/** Calls `callback` after each `intervalMs`, until the result is called. */
export function every(clock: Clock, intervalMs: number, callback: () => void): Cancel {
  const tick = (): void => {
    cancel = clock.after(intervalMs, tick);
    callback();
  };
  let cancel = clock.after(intervalMs, tick);
  return () => cancel();
}

export type Cancel = () => void;

/** Time, as the pure parts are given it. Production and the simulator each supply their own. */
export interface Clock {
  /** Milliseconds that never run backwards, from an arbitrary origin. */
  now(): number;
  /** Milliseconds since the epoch. */
  wall(): number;
  after(delayMs: number, callback: () => void): Cancel;
}

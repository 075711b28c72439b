import { systemClock } from '../transport/system-clock.js';

/** A token bucket. */
export class Allowance {
  #left: number;
  #at = systemClock.now();

  constructor(
    private readonly perSecond: number,
    private readonly burst: number,
  ) {
    this.#left = burst;
  }

  take(): boolean {
    const now = systemClock.now();
    this.#left = Math.min(this.burst, this.#left + ((now - this.#at) * this.perSecond) / 1000);
    this.#at = now;
    if (this.#left < 1) return false;
    this.#left -= 1;
    return true;
  }
}

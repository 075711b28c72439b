/** Allows `burst` things at once, and after that one in each `intervalMs`. */
export class TokenBucket {
  #tokens: number;
  #at: number;

  constructor(
    private readonly now: () => number,
    private readonly intervalMs: number,
    private readonly burst: number,
  ) {
    this.#tokens = burst;
    this.#at = now();
  }

  /** Takes a token, if there is one. */
  take(): boolean {
    if (this.#refill() < 1) return false;
    this.#tokens -= 1;
    return true;
  }

  /** Takes tokens even if that leaves a debt. Returns the milliseconds until the debt is paid. */
  borrow(tokens = 1): number {
    this.#tokens = this.#refill() - tokens;
    return Math.max(0, -this.#tokens * this.intervalMs);
  }

  fill(): void {
    this.#tokens = this.burst;
  }

  #refill(): number {
    const now = this.now();
    this.#tokens = Math.min(this.burst, this.#tokens + (now - this.#at) / this.intervalMs);
    this.#at = now;
    return this.#tokens;
  }
}

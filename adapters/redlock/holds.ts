import { hash } from 'node:crypto';
import { type AdapterKit, type Hold, realClock } from '../../src/index.js';

interface Held {
  hold: Hold;
  until: number;
  cancelTimer?: () => void;
}

/** Anyone who knows a lock's value can release it, so a holder's key uses the value's digest. */
export function holderKey(sha1: string): string {
  return `redlock:${sha1}`;
}

/**
 * The locks that this process holds, by their random value. Who blocks a waiter is read from Redis,
 * so a hold that outlives its key causes no false verdict. The timers only limit memory use.
 */
export class LockHolds {
  readonly #byValue = new Map<unknown, Held>();

  constructor(private readonly kit: AdapterKit) {
    kit.onClose(() => {
      for (const value of this.#byValue.keys()) this.released(value);
    });
  }

  took(value: unknown, hold: Hold, ttl: unknown): void {
    if (this.kit.closed) {
      hold.release();
      return;
    }
    let own: string | undefined;
    hold.claim((key) => {
      own ??= holderKey(hash('sha1', String(value)));
      return key === own;
    });
    this.#byValue.set(value, { hold, until: -Infinity });
    this.extended(value, ttl);
  }

  extended(value: unknown, ttl: unknown): void {
    const held = this.#byValue.get(value);
    const ms = Math.max(Number(ttl) || 0, 0);
    const until = realClock.now() + ms;
    // An extension may fail, so it never shortens the hold.
    if (!held || until <= held.until) return;
    held.cancelTimer?.();
    held.until = until;
    held.cancelTimer = realClock.after(ms, () => this.released(value));
  }

  released(value: unknown): void {
    const held = this.#byValue.get(value);
    if (!held) return;
    this.#byValue.delete(value);
    held.cancelTimer?.();
    held.hold.release();
  }
}

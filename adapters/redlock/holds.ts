import { createHash } from 'node:crypto';
import { clearTimeout, setTimeout } from 'node:timers';
import type { AdapterKit, Hold } from '../../src/index.js';

const LONGEST_TIMER_MS = 2 ** 31 - 1;

interface Held {
  hold: Hold;
  until: number;
  timer?: NodeJS.Timeout;
}

/** A lock's value lets anyone release it, so holders go by its digest. */
export function holderKey(sha1: string): string {
  return `redlock:${sha1}`;
}

/**
 * The locks that this process holds, by their random value. Redis alone decides who is in a waiter's
 * way, so a hold that outlives its key misleads nobody. The timers only bound the record.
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
      own ??= holderKey(createHash('sha1').update(String(value)).digest('hex'));
      return key === own;
    });
    this.#byValue.set(value, { hold, until: -Infinity });
    this.extended(value, ttl);
  }

  extended(value: unknown, ttl: unknown): void {
    const held = this.#byValue.get(value);
    const ms = Math.min(Math.max(Number(ttl) || 0, 0), LONGEST_TIMER_MS);
    const until = performance.now() + ms;
    // An extension may fail, so it never shortens the hold.
    if (!held || until <= held.until) return;
    clearTimeout(held.timer);
    held.until = until;
    held.timer = this.kit.outside(() => setTimeout(() => this.released(value), ms).unref());
  }

  released(value: unknown): void {
    const held = this.#byValue.get(value);
    if (!held) return;
    this.#byValue.delete(value);
    clearTimeout(held.timer);
    held.hold.release();
  }
}

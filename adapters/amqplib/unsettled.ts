import { realClock } from '../../src/index.js';

/** Far longer than a working broker takes to write a change to disk. */
export const SETTLE_MS = 2000;
const MAX_REASONS = 1000;

interface Change {
  count: number;
  until: number;
  proof?: { readonly complete: boolean } | undefined;
}

/**
 * Changes that a quorum queue may have yet to apply, and that AMQP does not acknowledge: a requeue, a
 * rejection, and a publish without a confirm. Each is unsettled until its effect is seen or
 * `SETTLE_MS` has passed.
 */
export class Unsettled {
  readonly #byReason = new Map<string, Change>();

  add(reason: string, proof?: Change['proof']): void {
    const now = realClock.now();
    const known = this.#byReason.get(reason);
    const count = known && known.until > now ? known.count + 1 : 1;
    this.#byReason.delete(reason);
    this.#byReason.set(reason, { count, until: now + SETTLE_MS, proof });
    if (this.#byReason.size <= MAX_REASONS) return;
    // The newest reason now covers the dropped one too, so only time may clear it.
    this.#byReason.delete(this.#byReason.keys().next().value as string);
    this.#byReason.set(reason, { count: Infinity, until: now + SETTLE_MS });
  }

  seen(reason: string): void {
    const known = this.#byReason.get(reason);
    if (known && --known.count === 0) this.#byReason.delete(reason);
  }

  get reason(): string | undefined {
    const now = realClock.now();
    for (const [reason, { count, until, proof }] of this.#byReason) {
      if (until <= now) this.#byReason.delete(reason);
      else if (!proof?.complete || count === Infinity) return reason;
    }
    return undefined;
  }
}

import type { KV } from 'nats';
import { codeOf } from '../../transport/nats-client.js';
import { systemClock } from '../../transport/system-clock.js';

export const LEASE_TTL_MS = 2000;
/** This is shorter than the TTL, so that a leader has stopped before another can start. */
const HELD_MS = 1700;
const KEY = 'leader';
const WRONG_LAST_SEQUENCE = 10071;

/** The right to lead. JetStream decides: the key expires, and each write names the one before. */
export class Lease {
  #revision: number | undefined;
  #heldUntil = 0;

  constructor(
    private readonly bucket: KV,
    private readonly holder: string,
  ) {}

  /** This reads the clock, so that it is false as soon as a frozen process wakes. */
  get held(): boolean {
    return systemClock.now() < this.#heldUntil;
  }

  /** Takes the lease if it is free, or renews it. Rejects only if JetStream did not say who holds it. */
  async claim(): Promise<void> {
    const askedAt = systemClock.now();
    try {
      this.#revision = await (this.#revision === undefined
        ? this.bucket.create(KEY, this.holder)
        : this.bucket.update(KEY, this.holder, this.#revision));
      this.#heldUntil = askedAt + HELD_MS;
    } catch (error) {
      if (codeOf(error) !== WRONG_LAST_SEQUENCE) throw error;
      this.#revision = undefined;
      this.#heldUntil = 0;
    }
  }

  async release(): Promise<void> {
    const previousSeq = this.#revision;
    this.#revision = undefined;
    this.#heldUntil = 0;
    if (previousSeq !== undefined) await this.bucket.delete(KEY, { previousSeq });
  }
}

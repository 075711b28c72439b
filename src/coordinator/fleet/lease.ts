import type { KV } from 'nats';
import { systemClock } from '../../transport/system-clock.js';

export const LEASE_TTL_MS = 2000;
/** Short of the TTL, so that a leader has stopped before another can start. */
const HELD_MS = 1700;
const KEY = 'leader';

/** The right to lead. JetStream decides: the key expires, and each write names the one before. */
export class Lease {
  #revision: number | undefined;
  #heldUntil = 0;

  constructor(
    private readonly bucket: KV,
    private readonly holder: string,
  ) {}

  /** Read from the clock, so that it is false at once after a freeze. */
  get held(): boolean {
    return systemClock.now() < this.#heldUntil;
  }

  /** Takes the lease if it is free, or renews it. Rejects only if JetStream gave no verdict. */
  async claim(): Promise<void> {
    const askedAt = systemClock.now();
    try {
      this.#revision = await (this.#revision === undefined
        ? this.bucket.create(KEY, this.holder)
        : this.bucket.update(KEY, this.holder, this.#revision));
      this.#heldUntil = askedAt + HELD_MS;
    } catch (error) {
      if (!isConflict(error)) throw error;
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

export function codeOf(error: unknown): number | undefined {
  return (error as { api_error?: { err_code?: number } } | undefined)?.api_error?.err_code;
}

/** JetStream's "wrong last sequence". */
function isConflict(error: unknown): boolean {
  return codeOf(error) === 10071;
}

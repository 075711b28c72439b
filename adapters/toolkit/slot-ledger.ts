import type { Hold, Resource } from '../../src/index.js';

/**
 * Keeps a resource in step with a counting lock, where a release need not say which hold it ends.
 * Invariant: the lock's free slots are `capacity` less the recorded holds, less `#unattributed`.
 */
export class SlotLedger {
  readonly resource: Resource;
  #capacity: number;
  /** Slots whose holder is unknown. They look free, so they never support a verdict. */
  #unattributed: number;
  /** The lock began with no slots and no releaser has been called, so it is used as a signal. */
  #signal: boolean;
  readonly #manual = new Set<Hold>();

  constructor(capacity: number, taken: number, describe: (capacity: () => number) => Resource) {
    this.#capacity = capacity;
    this.#unattributed = taken;
    this.#signal = capacity <= 0;
    this.resource = describe(() => Math.max(0, this.#capacity));
  }

  took(hold: Hold): void {
    if (this.#signal) {
      // Otherwise an idle consumer would seem to wait for a slot that it holds itself.
      this.#unattributed += hold.weight;
      hold.release();
    } else {
      this.#manual.add(hold);
    }
  }

  /** The hold's releaser was called. If `returnedByAnyone` has ended that hold, another ends now. */
  returned(hold: Hold): void {
    this.#signal = false;
    if (this.#manual.delete(hold)) hold.release();
    else this.returnedByAnyone(hold.weight);
  }

  /**
   * Ends the current task's manual holds, then the oldest. A scope releases its own slots, so any
   * weight that is left over is new capacity.
   */
  returnedByAnyone(weight: number): void {
    const owed = this.#end(this.#end(weight, true) - this.#unattributed, false);
    this.#unattributed = Math.max(0, -owed);
    if (owed > 0) {
      this.#grow(owed, 'release() has been called for slots that acquire() had not taken');
    }
  }

  /** The application has set the number of free slots outright. */
  resized(change: number): void {
    this.#signal = false;
    this.#grow(change, 'setValue() has been called on it');
  }

  /** The slots that were taken before the lock was instrumented have come back. */
  forgetUnattributed(): void {
    this.#unattributed = 0;
  }

  /** Ends holds until they cover `weight`, and returns what is still owed: negative for too much. */
  #end(weight: number, ownOnly: boolean): number {
    let owed = weight;
    for (const hold of this.#manual) {
      if (owed <= 0) break;
      if (ownOnly && !hold.own) continue;
      this.#manual.delete(hold);
      hold.release();
      owed -= hold.weight;
    }
    return owed;
  }

  /** Whoever changed the capacity once may do so again, so the inference is never cleared. */
  #grow(change: number, reason: string): void {
    this.#capacity += change;
    this.resource.doubt(reason);
  }
}

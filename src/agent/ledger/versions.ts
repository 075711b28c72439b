import { LIMITS } from '../../protocol/limits.js';
import type { Clock } from '../../util/clock.js';
import { trim } from '../../util/collections.js';
import type { List, ListNode } from './list.js';

/**
 * The counter that gives records their ids and versions. A record is dirty for an initiator if its
 * version is past the one that this initiator last read. So a change that is changed back still shows.
 */
export class Versions {
  version = 0;
  /** The version at the last change that counts as work. Setting a variable does not. */
  activeVersion = 0;
  /** The version at the latest wave, whoever sent it. */
  lastRead = 0;
  /** Each is called once, at the next change. It must not read the ledger then, which is in mid-change. */
  readonly wakers = new Set<() => void>();
  /** Something pending was dropped to bound memory, so "nothing is pending" can no longer be known. */
  overflowed = false;
  /** Add it to the clock's `now` for wall time. It is fixed, so that every wave reads the same ages. */
  readonly epoch: number;

  constructor(
    readonly instance: string,
    readonly clock: Clock,
  ) {
    this.epoch = clock.wall() - clock.now();
  }

  tick(): number {
    this.activeVersion = this.tickIdle();
    return this.activeVersion;
  }

  tickIdle(): number {
    if (this.wakers.size > 0) {
      for (const wake of this.wakers) wake();
      this.wakers.clear();
    }
    return ++this.version;
  }

  idOf(record: { readonly serial: number }): string {
    return `${this.instance}:${record.serial}`;
  }

  /** Adds to a list, and drops its oldest member if it is full. */
  enrol<T>(list: List<T>, item: T): ListNode<T> {
    if (list.size >= LIMITS.tasks) {
      this.overflowed = true;
      list.trim(LIMITS.tasks - 1);
    }
    return list.join(item);
  }

  /** Like `enrol`, for a set. Its oldest tenth goes at once, to keep that rare. */
  admit<T>(set: Set<T>, item: T): void {
    if (set.add(item).size <= LIMITS.tasks) return;
    this.overflowed = true;
    trim(set, LIMITS.tasks * 0.9);
  }
}

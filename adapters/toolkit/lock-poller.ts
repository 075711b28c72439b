import { type AdapterKit, realClock } from '../../src/index.js';

/** Timers count whole milliseconds, so one may fire this much early. */
const TIMER_SLACK_MS = 1;

/** How an adapter asks its server what blocks its waiters. */
export interface LockSource<W> {
  /** A waiter that leaves sooner than this costs the server nothing. */
  firstLookMs: number;
  /** The pause between readings doubles from the shortest to the longest. */
  pauseMs: readonly [shortest: number, longest: number];
  /** Readings never overlap. All who ask during one reading share the next. */
  serial?: boolean;
  /** Asks the server once for all `waiters`. Gives a function that applies the answer to one. */
  read(waiters: W[]): Promise<(waiter: W, index: number) => void>;
  /** Undoes what readings applied, so that the waiter can move. */
  unblock(waiter: W): void;
  /** Whether the waiter should be dropped, although nobody has deleted it. */
  hasEnded?(waiter: W): boolean;
  /** Called when polling stops because no waiter is left. */
  onIdle?(): void;
  /** The warning to give when a poll fails. */
  warning?: string;
}

/** Polls a server for what blocks some waiters, because its locks change hands with no event. */
export class LockPoller<W> {
  readonly #waiters = new Map<W, { dueAt: number; applied?: boolean }>();
  #pauseMs: number;
  #polling = false;
  #cancelTimer: (() => void) | undefined;
  #lastStarted = 0;
  #lastApplied = 0;
  #current: Promise<void> = Promise.resolve();
  #next: Promise<void> | undefined;

  constructor(
    private readonly kit: AdapterKit,
    private readonly source: LockSource<W>,
  ) {
    this.#pauseMs = source.pauseMs[0];
  }

  /** Adds or postpones a waiter. It causes no poll for `delayMs`, but shares those of others. */
  add(waiter: W, delayMs = this.source.firstLookMs): void {
    const dueAt = realClock.now() + delayMs;
    const known = this.#waiters.get(waiter);
    if (known) known.dueAt = dueAt;
    else this.#waiters.set(waiter, { dueAt });
    if (!this.#polling && !this.#cancelTimer) this.#schedule(this.source.firstLookMs);
  }

  delete(waiter: W): void {
    if (this.#waiters.get(waiter)?.applied) this.source.unblock(waiter);
    this.#waiters.delete(waiter);
  }

  /** Goes back to the shortest pause. */
  hurry(): void {
    const [shortest] = this.source.pauseMs;
    if (this.#cancelTimer && this.#pauseMs > shortest) this.#schedule(shortest);
    this.#pauseMs = shortest;
  }

  /** For `SharedLock.verify`. Updates the waiters from a reading that starts after this call. */
  readonly verify = (): Promise<void> =>
    this.kit.control(() => {
      if (!this.source.serial) return this.#read();
      const start = (): Promise<void> => {
        this.#next = undefined;
        this.#current = this.#read();
        return this.#current;
      };
      this.#next ??= this.#current.then(start, start);
      return this.#next;
    });

  async #read(): Promise<void> {
    const turn = ++this.#lastStarted;
    const waiters = [...this.#waiters.keys()];
    const apply = await this.source.read(waiters);
    // A reading that started later has already answered.
    if (turn < this.#lastApplied) return;
    this.#lastApplied = turn;
    for (const [index, waiter] of waiters.entries()) {
      const state = this.#waiters.get(waiter);
      if (!state) continue;
      state.applied = true;
      apply(waiter, index);
    }
  }

  #schedule(delayMs: number): void {
    this.#cancelTimer?.();
    this.#cancelTimer = this.kit.control(() => realClock.after(delayMs, () => void this.#poll()));
  }

  async #poll(): Promise<void> {
    const { kit, source } = this;
    const [shortest, longest] = source.pauseMs;
    this.#cancelTimer = undefined;
    if (kit.closed) return;
    for (const waiter of this.#waiters.keys()) if (source.hasEnded?.(waiter)) this.delete(waiter);
    const now = realClock.now() + TIMER_SLACK_MS;
    const due = [...this.#waiters.values()].some(({ dueAt }) => dueAt <= now);
    if (due) {
      this.#polling = true;
      this.#pauseMs = Math.min(this.#pauseMs * 2, longest);
      await this.verify().catch(() => {
        if (source.warning) kit.warn(source.warning);
        for (const [waiter, { applied }] of this.#waiters) if (applied) source.unblock(waiter);
      });
      this.#polling = false;
    }
    if (this.#waiters.size > 0) this.#schedule(due ? this.#pauseMs : source.firstLookMs);
    else {
      this.#pauseMs = shortest;
      source.onIdle?.();
    }
  }
}

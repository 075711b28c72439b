import type { InvariantStatus } from '../protocol/invariant.js';
import { shorten } from '../protocol/limits.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { printWarning } from '../report/emit.js';
import { systemClock } from '../transport/system-clock.js';
import type { Violation } from './coordinator-api.js';
import type { Outcomes } from './snapshots.js';

interface InvariantListener {
  violated(violation: Violation): void;
  /** Is called after the first attempt to test the invariant, and whenever its state changes. */
  changed(status: InvariantStatus): void;
}

const REASONS_MAX = 20;
const REASON_LENGTH_MAX = 1000;
/** A snapshot that cannot be tested is common under load, so only a run of them earns a warning. */
const UNCHECKED_WARNING = 10;

function bounded(reasons: string[]): string[] {
  const all = [...new Set(reasons)];
  const kept = all.slice(0, REASONS_MAX).map((reason) => reason.slice(0, REASON_LENGTH_MAX));
  return all.length > kept.length ? [...kept, `and ${all.length - kept.length} more`] : kept;
}

/** Keeps the status of one invariant, from the outcome of each attempt to test it. */
export class InvariantMonitor implements Outcomes {
  #status: InvariantStatus;
  #announced = false;
  #unchecked = 0;

  constructor(
    private readonly name: string,
    private readonly listener: InvariantListener,
  ) {
    const reasons = ['no snapshot has come back yet'];
    this.#status = { name, state: 'unknown', since: this.#timestamp(), reasons };
  }

  /** A copy, so that nothing that a caller does to it can change what is raised. */
  get status(): InvariantStatus {
    return structuredClone(this.#status);
  }

  /** Raises a violation once, and again only after the invariant has held in between. */
  judged(snapshot: Snapshot, held: boolean): void {
    const isNews = !held && this.#status.lastTest?.held !== false;
    this.#unchecked = 0;
    this.#enter(held ? 'holds' : 'violated', { lastTest: { at: this.#timestamp(), held } });
    if (isNews) this.listener.violated({ name: this.name, snapshot });
  }

  unknown(reasons: string[]): void {
    if (++this.#unchecked === UNCHECKED_WARNING) {
      const what = `invariant "${this.name}" has gone unchecked ${UNCHECKED_WARNING} times`;
      printWarning(`${what}: ${reasons[0]}`);
    }
    this.#enter('unknown', { reasons: bounded(reasons) });
  }

  failed(error: Error): void {
    const message = shorten(error.message);
    // A test that keeps throwing would otherwise fill the log.
    if (this.#status.state !== 'threw' && this.#status.lastError?.message !== message)
      printWarning(`invariant "${this.name}" will be tried again: ${message}`);
    this.#unchecked = 0;
    this.#enter('threw', { lastError: { at: this.#timestamp(), message } });
  }

  #enter(state: InvariantStatus['state'], news: Partial<InvariantStatus>): void {
    const changed = state !== this.#status.state;
    const since = changed ? this.#timestamp() : this.#status.since;
    this.#status = { ...this.#status, state, since, reasons: [], ...news };
    if (!changed && this.#announced) return;
    this.#announced = true;
    this.listener.changed(this.status);
  }

  #timestamp(): string {
    return new Date(systemClock.wall()).toISOString();
  }
}

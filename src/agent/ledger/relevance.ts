import { first } from '../../util/collections.js';
import { attempt } from '../../util/errors.js';
import type { RelevantEvent } from '../api/option-types.js';
import { membersOf } from './few.js';
import { textOf } from './labels.js';
import type { Ledger } from './ledger.js';
import type {
  HoldRecord,
  LedgerListener,
  RelevantFilter,
  ResourceRecord,
  TaskRecord,
} from './records.js';

export interface RelevanceOptions {
  service: string;
  graceMs: number;
  stallAfterMs: number;
}

/** Decides which changes could have completed a deadlock, leak or stall. Each is looked at `graceMs` later. */
export class Relevance implements LedgerListener {
  #claimTimerSet = false;

  constructor(
    private readonly ledger: Ledger,
    private readonly options: RelevanceOptions,
    private readonly announce: (event: RelevantEvent) => void,
  ) {}

  resourceChanged(resource: ResourceRecord, delayMs = this.options.graceMs): void {
    if (resource.timerSet) return;
    resource.timerSet = true;
    this.ledger.clock.after(delayMs, () => {
      resource.timerSet = false;
      this.#examine(resource);
    });
  }

  watchedTaskChanged(task: TaskRecord): void {
    const notes = task.waveNotes;
    if (notes.timerSet) return;
    notes.timerSet = true;
    this.ledger.clock.after(this.options.graceMs, () => {
      notes.timerSet = false;
      const leaking = task.ended && task.holds;
      if (!task.waits && !notes.explained && !leaking) return;
      const filters = [task.filter, ...[...membersOf(task.waits)].map((wait) => wait.filter)];
      this.#offer('task', textOf(task.name), new Set(filters));
    });
  }

  claimWidened({ resource }: HoldRecord): void {
    // One is enough: the evaluation reads every claim.
    if (this.#claimTimerSet) return;
    this.#claimTimerSet = true;
    this.ledger.clock.after(0, () => {
      this.#claimTimerSet = false;
      this.#offer('resource', resource.name, [resource.options.relevant]);
    });
  }

  #watchForStall(resource: ResourceRecord): void {
    if (resource.stallTimerSet || resource.stalledSince === resource.stillSince) return;
    const remainingMs = resource.stillSince + this.options.stallAfterMs - this.ledger.clock.now();
    if (remainingMs <= 0) {
      resource.stalledSince = resource.stillSince;
      resource.troubled = true;
      this.#offer('resource', resource.name, [resource.options.relevant]);
      return;
    }
    resource.stallTimerSet = true;
    this.ledger.clock.after(remainingMs, () => {
      resource.stallTimerSet = false;
      if (resource.contended) this.#watchForStall(resource);
    });
  }

  /** A queue matters if its holders are waiting themselves, or gone, and all have been for a while. */
  #examine(resource: ResourceRecord): void {
    const oldest = first(resource.waiters);
    if (!resource.contended || !oldest) return;
    this.#watchForStall(resource);
    let blocking = resource.heaviest;
    let since = oldest.since;
    for (const hold of resource.holds) {
      if (blocking > resource.capacity) break;
      if (!hold.task?.waits && hold.abandonedAt === undefined) continue;
      blocking += hold.weight;
      since = Math.max(since, hold.takenAt);
    }
    if (blocking <= resource.capacity) return;
    const remainingMs = since + this.options.graceMs - this.ledger.clock.now();
    if (remainingMs > 0) {
      this.resourceChanged(resource, remainingMs);
      return;
    }
    resource.troubled = true;
    this.#offer('resource', resource.name, [resource.options.relevant]);
  }

  #offer(
    kind: RelevantEvent['kind'],
    name: string,
    filters: Iterable<RelevantFilter | undefined>,
  ): void {
    const event: RelevantEvent = { kind, service: this.options.service, name };
    for (const filter of filters) if (attempt(() => filter?.(event)) === false) return;
    this.announce(event);
  }
}

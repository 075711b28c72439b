import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import type { Notice } from '../protocol/messages.js';
import type { Cancel } from '../util/clock.js';
import { trim } from '../util/collections.js';
import type { Ledger } from './ledger/ledger.js';

const SWEEP_MS = 2000;

/**
 * The incidents that an agent takes part in. Coordinators come and go and may be several, so this
 * passes each change on once, and resolves by itself what a vanished coordinator left open.
 */
export class HeardIncidents {
  readonly #open = new Map<string, Notice>();
  readonly #resolved = new Set<string>();
  #cancelSweep: Cancel | undefined;

  constructor(
    private readonly ledger: Ledger,
    private readonly deliver: (incident: Incident) => void,
  ) {}

  notice(notice: Notice): void {
    const { incident } = notice;
    const known = this.#open.get(incident.id)?.incident;
    if (incident.resolvedAt !== undefined) {
      if (!this.#open.delete(incident.id)) return;
      // One that was only lost from sight may be found again.
      if (incident.resolution !== 'lost') this.#resolved.add(incident.id);
      trim(this.#resolved, LIMITS.resolvedIncidents);
    } else {
      const upgraded = known?.verdict === 'suspected' && incident.verdict === 'confirmed';
      if (known && !upgraded) return;
      // A slower coordinator's word on something that is already over.
      if (this.#resolved.has(incident.id) && !this.#stands(notice, this.#liveIds())) return;
      this.#open.set(incident.id, notice);
      trim(this.#open, LIMITS.openIncidents);
      this.#schedule();
    }
    this.deliver(incident);
  }

  close(): void {
    this.#cancelSweep?.();
    this.#open.clear();
  }

  #liveIds(): Set<string> {
    const { ledger } = this;
    const ids = new Set<string>();
    for (const { waits } of ledger.tasks)
      for (const wait of waits ?? []) ids.add(ledger.idOf(wait));
    for (const { holds } of ledger.contended) for (const hold of holds) ids.add(ledger.idOf(hold));
    return ids;
  }

  #stands({ anchors }: Notice, live: ReadonlySet<string>): boolean {
    return anchors.every((anchor) => live.has(anchor));
  }

  #schedule(): void {
    this.#cancelSweep ??= this.ledger.clock.after(SWEEP_MS, () => {
      this.#cancelSweep = undefined;
      if (this.#open.size === 0) return;
      const live = this.#liveIds();
      const resolvedAt = new Date(this.ledger.clock.wall()).toISOString();
      for (const notice of [...this.#open.values()]) {
        if (this.#stands(notice, live)) continue;
        this.notice({
          ...notice,
          incident: { ...notice.incident, resolvedAt, resolution: 'cleared' },
        });
      }
      this.#schedule();
    });
  }
}

import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import type { Notice } from '../protocol/messages.js';
import type { Cancel } from '../util/clock.js';
import { trim } from '../util/collections.js';
import { type Ledger, waitsWith } from './ledger/ledger.js';

const SWEEP_MS = 2000;

/**
 * The incidents that an agent takes part in. Coordinators come and go and may be several, so this
 * passes each change on once, and resolves by itself what a vanished coordinator left open.
 */
export class HeardIncidents {
  readonly #open = new Map<string, Notice>();
  readonly #resolved = new Map<string, Incident['resolution']>();
  #cancelSweep: Cancel | undefined;

  constructor(
    private readonly ledger: Ledger,
    private readonly deliver: (incident: Incident) => void,
  ) {}

  /** Returns whether the incident still stands, as far as this agent can see. */
  notice(notice: Notice): boolean {
    const { incident } = notice;
    if (incident.resolvedAt !== undefined) {
      if (!this.#open.delete(incident.id)) return false;
      this.#resolved.set(incident.id, incident.resolution);
      trim(this.#resolved, LIMITS.resolvedIncidents);
      this.deliver(incident);
      return false;
    }
    const known = this.#open.get(incident.id)?.incident;
    const upgraded = known?.verdict === 'suspected' && incident.verdict === 'confirmed';
    // It may be a slower coordinator's word on something that is already over.
    const late = this.#resolved.has(incident.id);
    const stands = (!late && !notice.victim) || this.#stands(notice, this.#liveIds([notice]));
    // The waits here may outlast a break elsewhere, so they do not show that it stands again.
    const broken = this.#resolved.get(incident.id) === 'broken';
    if ((known && !upgraded) || (late && !stands) || broken) return stands;
    this.#open.set(incident.id, notice);
    trim(this.#open, LIMITS.openIncidents);
    this.#schedule();
    this.deliver(incident);
    return stands;
  }

  close(): void {
    this.#cancelSweep?.();
    this.#open.clear();
  }

  /** Has those of the notices' anchors that still stand. */
  #liveIds(notices: Notice[]): Set<string> {
    const { ledger } = this;
    const waits = waitsWith(
      ledger,
      notices.flatMap(({ anchors }) => anchors),
    );
    const ids = new Set(waits.map((wait) => ledger.idOf(wait)));
    for (const { id, holds } of [...ledger.contended, ...ledger.servers]) {
      ids.add(id);
      for (const hold of holds) ids.add(ledger.idOf(hold));
    }
    for (const hold of ledger.claims) ids.add(ledger.idOf(hold));
    return ids;
  }

  #stands({ anchors }: Notice, live: ReadonlySet<string>): boolean {
    return anchors.every((anchor) => live.has(anchor));
  }

  #schedule(): void {
    this.#cancelSweep ??= this.ledger.clock.after(SWEEP_MS, () => {
      this.#cancelSweep = undefined;
      if (this.#open.size === 0) return;
      const live = this.#liveIds([...this.#open.values()]);
      const resolvedAt = new Date(this.ledger.clock.wall()).toISOString();
      for (const notice of [...this.#open.values()]) {
        if (this.#stands(notice, live)) continue;
        this.notice({
          ...notice,
          incident: {
            ...notice.incident,
            resolvedAt,
            resolution: notice.victim ? 'broken' : 'cleared',
          },
        });
      }
      this.#schedule();
    });
  }
}

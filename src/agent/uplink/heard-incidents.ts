import type { Incident } from '../../protocol/incident.js';
import { LIMITS } from '../../protocol/limits.js';
import type { Notice } from '../../protocol/messages.js';
import type { Cancel } from '../../util/clock.js';
import { trim } from '../../util/collections.js';
import type { Ledger } from '../ledger/ledger.js';

const SWEEP_MS = 2000;

/** The resource whose queue a stall is about. */
function stalledResource({ kind, resources }: Incident): string | undefined {
  return kind === 'stall' ? resources[0]?.id : undefined;
}

function accountsFor(cause: Incident, stall: Incident): boolean {
  const resource = stalledResource(stall);
  if (resource === undefined) return false;
  return cause.kind !== 'stall' && cause.resources.some(({ id }) => id === resource);
}

/**
 * The incidents that an agent takes part in. Coordinators come and go and may be several, so this
 * passes each change on once, and resolves by itself what a vanished coordinator left open.
 */
export class HeardIncidents {
  readonly #open = new Map<string, Notice>();
  readonly #resolved = new Map<string, Incident['resolution']>();
  /** Stalls that an open deadlock or leak accounts for, from a coordinator that cannot see it. */
  readonly #withheld = new Map<string, Notice>();
  #cancelSweep: Cancel | undefined;

  constructor(
    private readonly ledger: Ledger,
    private readonly deliver: (incident: Incident) => void,
  ) {}

  /** Returns whether the incident still stands, as far as this agent can see. */
  notice(notice: Notice): boolean {
    const { incident } = notice;
    if (incident.resolvedAt !== undefined) {
      const { supersededBy } = incident;
      const resource = stalledResource(incident);
      this.#withheld.delete(incident.id);
      // The id may differ, since it depends on which holders a coordinator can see.
      if (supersededBy && resource)
        this.#withdraw((open) => stalledResource(open) === resource, supersededBy);
      else this.#end(incident);
      return false;
    }
    const known = this.#open.get(incident.id)?.incident;
    if (!known && this.#isAccountedFor(incident)) {
      trim(this.#withheld.set(incident.id, notice), LIMITS.openIncidents);
      return true;
    }
    this.#withheld.delete(incident.id);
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
    if (incident.kind !== 'stall')
      this.#withdraw((open) => accountsFor(incident, open), incident.id);
    return stands;
  }

  withholds(id: string): boolean {
    return this.#withheld.has(id);
  }

  close(): void {
    this.#cancelSweep?.();
    this.#open.clear();
    this.#withheld.clear();
  }

  #end(incident: Incident): void {
    if (!this.#open.delete(incident.id)) return;
    this.#resolved.set(incident.id, incident.resolution);
    trim(this.#resolved, LIMITS.resolvedIncidents);
    this.deliver(incident);
  }

  #isAccountedFor(stall: Incident): boolean {
    if (stall.kind !== 'stall') return false;
    return [...this.#open.values()].some(({ incident }) => accountsFor(incident, stall));
  }

  #withdraw(matches: (open: Incident) => boolean, supersededBy: string): void {
    for (const { incident } of [...this.#open.values()]) {
      if (!matches(incident)) continue;
      this.#end({
        ...incident,
        resolvedAt: this.#timestamp(),
        resolution: 'cleared',
        supersededBy,
      });
    }
  }

  /** A withheld stall that has outlasted its cause is news after all. */
  #release(live: ReadonlySet<string>): void {
    for (const notice of [...this.#withheld.values()]) {
      if (this.#isAccountedFor(notice.incident)) continue;
      this.#withheld.delete(notice.incident.id);
      // A stall that rests on none of this agent's records may be over without this agent knowing.
      if (notice.anchors.length > 0 && this.#stands(notice, live)) this.notice(notice);
    }
  }

  #timestamp(): string {
    return new Date(this.ledger.clock.wall()).toISOString();
  }

  /** The ids of the records that could be these notices' anchors, and that still stand. */
  #liveIds(notices: Notice[]): Set<string> {
    const { ledger } = this;
    const waits = ledger.waitsWith(notices.flatMap(({ anchors }) => anchors));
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
      if (this.#open.size + this.#withheld.size === 0) return;
      const live = this.#liveIds([...this.#open.values(), ...this.#withheld.values()]);
      this.#release(live);
      const resolvedAt = this.#timestamp();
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

import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';

interface Kept {
  incident: Incident;
  bytes: number;
}

/** Keeps the latest state of each incident. A file or a stream is replayed into one of these. */
export class MemoryHistory {
  /** Oldest first. An id can be raised again, so a resolved incident's key is more than its id. */
  readonly #kept = new Map<string, Kept>();
  readonly #startedAt = new Date().toISOString();
  #bytes = 0;
  #resolved = 0;

  /** Notes that an incident was raised, confirmed or resolved. Never throws. */
  record(latest: Incident): void {
    const openKey = `open ${latest.id}`;
    // An incident that is found again after a restart keeps the time when it was first found.
    const detectedAt = this.#kept.get(openKey)?.incident.detectedAt ?? latest.detectedAt;
    const incident = { ...latest, detectedAt };
    const key = latest.resolvedAt === undefined ? openKey : `past ${detectedAt} ${latest.id}`;
    this.#drop(openKey);
    this.#drop(key);
    const bytes = Buffer.byteLength(JSON.stringify(incident));
    this.#kept.set(key, { incident, bytes });
    this.#bytes += bytes;
    if (key !== openKey) this.#resolved += 1;
    for (const [oldest, kept] of this.#kept) {
      const full =
        this.#bytes > LIMITS.historyBytes ||
        this.#kept.size > LIMITS.resolvedIncidents + LIMITS.openIncidents;
      if (oldest === key || (!full && this.#resolved <= LIMITS.resolvedIncidents)) break;
      if (full || kept.incident.resolvedAt !== undefined) this.#drop(oldest);
    }
  }

  /**
   * The given open incidents, then the resolved ones, newest first. One that an earlier coordinator
   * left open is listed as `lost` until it is found again, since its state is unknown.
   */
  list(open: readonly Incident[]): Incident[] {
    const ids = new Set(open.map(({ id }) => id));
    const past = this.records()
      .reverse()
      .flatMap((incident): Incident | [] => {
        if (incident.resolvedAt !== undefined) return incident;
        if (ids.has(incident.id)) return [];
        return { ...incident, resolvedAt: this.#startedAt, resolution: 'lost' };
      });
    const dated = open.map((incident) => ({
      ...incident,
      detectedAt: (this.#kept.get(`open ${incident.id}`)?.incident ?? incident).detectedAt,
    }));
    return [...dated, ...past];
  }

  /** The fewest records that replay to this history, from the oldest. */
  records(): Incident[] {
    return [...this.#kept.values()].map(({ incident }) => incident);
  }

  async close(): Promise<void> {
    this.#kept.clear();
  }

  #drop(key: string): void {
    const kept = this.#kept.get(key);
    if (!kept) return;
    this.#kept.delete(key);
    this.#bytes -= kept.bytes;
    if (kept.incident.resolvedAt !== undefined) this.#resolved -= 1;
  }
}

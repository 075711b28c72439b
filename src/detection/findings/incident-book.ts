import { ALIAS_KEY } from '../../protocol/entries.js';
import type { Incident } from '../../protocol/incident.js';
import { LIMITS } from '../../protocol/limits.js';
import type { Report } from '../../protocol/messages.js';
import type { Clock } from '../../util/clock.js';
import { trim } from '../../util/collections.js';
import type { Roster } from '../waves/roster.js';
import type { Finding } from './describe.js';
import { markOf } from './standstills.js';

export interface OpenIncident extends Omit<Finding, 'incident'> {
  incident: Incident;
  /** When one of its agents was first found to be gone. */
  lostAt?: number | undefined;
}

/** An agent that has left may be reconnecting. After this long its incidents are given up. */
const LOST_AFTER_MS = 5000;
/** A place's delay grows no further than this many times, so that a real fault there is still reported. */
const PATIENCE_MAX = 64;
const PLACES_MAX = 1000;

function entryIds(reports: readonly Report[]): Set<string> {
  const ids = new Set<string>();
  for (const { waits } of reports) {
    for (const task of waits?.tasks ?? []) for (const wait of task.waits) ids.add(wait.id);
    for (const { id, holds } of waits?.resources ?? []) {
      ids.add(id);
      for (const hold of holds) ids.add(hold.id);
    }
    for (const { hold } of waits?.claims ?? []) ids.add(hold.id);
  }
  return ids;
}

/** Turns each evaluation's findings into incidents that are raised once and resolved once. */
export class IncidentBook {
  readonly open = new Map<string, OpenIncident>();
  readonly #byMark = new Map<string, OpenIncident>();
  readonly #closed = new Set<string>();
  #suspicions = new Map<string, { state: string; since: number }>();
  /** For each place, a multiplier of `suspectAfterMs` that doubles with every false alarm. */
  readonly #patience = new Map<string, number>();

  constructor(
    private readonly clock: Clock,
    private readonly roster: Roster,
    private readonly announce: (entry: OpenIncident) => void,
  ) {}

  get incidents(): Incident[] {
    return [...this.open.values()].map((entry) => entry.incident);
  }

  /** The open incident that is this finding, whose core may have grown since. */
  covering(finding: Finding): OpenIncident | undefined {
    for (const mark of finding.marks) {
      const entry = this.#byMark.get(mark);
      if (entry) return entry;
    }
    return undefined;
  }

  /**
   * Resolves on evidence only: an agent has answered, and an anchor is gone. Not finding the core
   * again proves nothing, since an entry may be dirty or an agent silent.
   */
  resolve(reports: readonly Report[]): void {
    if (this.open.size === 0) return;
    const all = new Set(reports.map((report) => report.instance));
    const whole = new Set(
      reports.flatMap(({ instance, waits }) => (waits?.unfinished ? [] : instance)),
    );
    const present = entryIds(reports);
    const now = this.clock.now();
    for (const entry of [...this.open.values()]) {
      const anchors = [...entry.anchors];
      // An anchor that is reached by an alias may only be missing from a search that was cut short.
      const answered = entry.keys.some((key) => key.startsWith(ALIAS_KEY)) ? whole : all;
      const lost = anchors.some(([, instance]) => !this.roster.members.has(instance));
      entry.lostAt = lost ? (entry.lostAt ?? now) : undefined;
      if (anchors.some(([id, instance]) => answered.has(instance) && !present.has(id))) {
        this.#close(entry, entry.victim === undefined ? 'cleared' : 'broken');
      } else if (now - (entry.lostAt ?? now) >= LOST_AFTER_MS) this.#close(entry, 'lost');
    }
  }

  /** Raises the findings that have stood long enough. Returns the time until the next one has. */
  record(findings: readonly Finding[]): number {
    const now = this.clock.now();
    const earlier = this.#suspicions;
    this.#suspicions = new Map();
    let nextMs = Infinity;
    for (const finding of findings) {
      const { id, verdict, blockedBehind } = finding.incident;
      const entry = this.covering(finding);
      if (entry) {
        if (verdict === 'confirmed' && entry.incident.verdict === 'suspected') {
          this.#forget(entry);
          this.#raise(finding, entry.incident);
        } else entry.incident = { ...entry.incident, blockedBehind };
        continue;
      }
      const known = earlier.get(id);
      const since = known?.state === finding.state ? known.since : now;
      const remainingMs = since + finding.delayMs * (this.#patience.get(finding.place) ?? 1) - now;
      if (remainingMs > 0) {
        this.#suspicions.set(id, { state: finding.state, since });
        nextMs = Math.min(nextMs, remainingMs);
      } else if (this.open.size < LIMITS.openIncidents) this.#raise(finding);
    }
    return nextMs;
  }

  /** Records an incident that an agent found by itself, inside its own process. */
  adopt(incident: Incident, anchors: Map<string, string>): void {
    const { id, resolvedAt, resolution, supersededBy, ...rest } = incident;
    const known = this.open.get(id);
    const upgraded = known?.incident.verdict === 'suspected' && incident.verdict === 'confirmed';
    if (this.#closed.has(id) || (known && !upgraded) || this.open.size >= LIMITS.openIncidents)
      return;
    if (known) this.#forget(known);
    const raised = { id, ...rest };
    const marks =
      known?.marks ??
      (incident.kind === 'deadlock'
        ? [...anchors.keys()]
        : [markOf(incident.kind, incident.resources[0]?.id)]);
    this.#raise(
      { incident: raised, anchors, marks, keys: [], state: id, place: id, delayMs: 0 },
      raised,
    );
    if (resolvedAt)
      this.#close(this.open.get(id) as OpenIncident, resolution, resolvedAt, supersededBy);
  }

  /** Closes the stall of this resource, if one is open, in favour of the incident that accounts for it. */
  withdrawStall(resource: string, cause: string): boolean {
    const entry = this.#byMark.get(markOf('stall', resource));
    if (entry) this.#close(entry, 'cleared', this.#timestamp(), cause);
    return entry !== undefined;
  }

  #timestamp(): string {
    return new Date(this.clock.wall()).toISOString();
  }

  #raise(finding: Finding, earlier?: Incident): void {
    const id = earlier?.id ?? finding.incident.id;
    const detectedAt = earlier?.detectedAt ?? this.#timestamp();
    const entry = { ...finding, incident: { ...finding.incident, id, detectedAt } };
    // Whoever emitted the suspicion also emits its resolution.
    if (earlier?.telemetry) entry.incident.telemetry = earlier.telemetry;
    this.open.set(id, entry);
    for (const mark of entry.marks) this.#byMark.set(mark, entry);
    this.announce(entry);
  }

  #forget(entry: OpenIncident): void {
    this.open.delete(entry.incident.id);
    for (const mark of entry.marks) this.#byMark.delete(mark);
  }

  #close(
    entry: OpenIncident,
    resolution: Incident['resolution'],
    resolvedAt = this.#timestamp(),
    supersededBy?: string,
  ): void {
    this.#forget(entry);
    trim(this.#closed.add(entry.incident.id), LIMITS.resolvedIncidents);
    const { kind, verdict } = entry.incident;
    if (kind === 'deadlock' && verdict === 'suspected' && resolution === 'cleared') {
      const factor = this.#patience.get(entry.place) ?? 1;
      this.#patience.set(entry.place, Math.min(PATIENCE_MAX, factor * 2));
      trim(this.#patience, PLACES_MAX);
    }
    const incident = {
      ...entry.incident,
      resolvedAt,
      resolution,
      ...(supersededBy && { supersededBy }),
    };
    this.announce({ ...entry, incident });
  }
}

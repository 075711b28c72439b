import type { Clock } from '../../util/clock.js';
import type { ReportGraph } from '../graph/report-graph.js';
import type { IncidentBook, OpenIncident } from './incident-book.js';
import { describeStandstill, explainedLines } from './standstills.js';

/** Each costs a walk of the graph. The rest are left to the evaluations that follow an open incident. */
const NOTICES_MAX = 100;

/**
 * Withdraws the stalls that an open deadlock or leak accounts for. An agent may have heard of one from an
 * earlier coordinator or from its embedded one, so it is told even of those that were never raised here.
 */
export class Withdrawals {
  /** The resources whose agents have been told. It has only those of the latest picture. */
  #told = new Set<string>();

  constructor(
    private readonly clock: Clock,
    private readonly book: IncidentBook,
    private readonly notify: (entry: OpenIncident) => void,
  ) {}

  /** For when an agent joins, since it may have raised a stall by itself while it was away. */
  tellAgain(): void {
    this.#told.clear();
  }

  review(picture: ReportGraph): void {
    const earlier = this.#told;
    this.#told = new Set();
    let budget = NOTICES_MAX;
    for (const { line, resource, cause } of explainedLines(picture, this.book.incidents)) {
      if (!this.book.withdrawStall(resource, cause) && !earlier.has(resource)) {
        if (budget-- <= 0) continue;
        this.#tell(picture, line, cause);
      }
      this.#told.add(resource);
    }
  }

  /** An agent ignores the end of an incident that it has not heard of. */
  #tell(picture: ReportGraph, line: number, cause: string): void {
    const finding = describeStandstill(picture, line, 'stall');
    const now = new Date(this.clock.wall()).toISOString();
    const ending = { resolvedAt: now, resolution: 'cleared', supersededBy: cause } as const;
    this.notify({ ...finding, incident: { ...finding.incident, detectedAt: now, ...ending } });
  }
}

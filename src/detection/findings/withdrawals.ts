import type { Clock } from '../../util/clock.js';
import type { ReportGraph } from '../graph/report-graph.js';
import type { IncidentBook, OpenIncident } from './incident-book.js';
import { describeStandstill, explainedQueues } from './standstills.js';

/** Each notice costs a walk of the graph, so any beyond this are left to later evaluations. */
const NOTICES_MAX = 100;

/**
 * Withdraws the stalls that an open deadlock or leak accounts for. An agent may have heard of one from an
 * earlier coordinator or from its embedded one, so it is told even of those that were never raised here.
 */
export class Withdrawals {
  /** The resources whose agents have been told. Only those in the latest graph are kept. */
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

  review(graph: ReportGraph): void {
    const earlier = this.#told;
    this.#told = new Set();
    let budget = NOTICES_MAX;
    for (const { queue, resource, cause } of explainedQueues(graph, this.book.incidents)) {
      if (!this.book.withdrawStall(resource, cause) && !earlier.has(resource)) {
        if (budget-- <= 0) continue;
        this.#tell(graph, queue, cause);
      }
      this.#told.add(resource);
    }
  }

  /** Announces the end of a stall. An agent that never heard of the stall ignores this. */
  #tell(graph: ReportGraph, queue: number, cause: string): void {
    const finding = describeStandstill(graph, queue, 'stall');
    const now = new Date(this.clock.wall()).toISOString();
    const ending = { resolvedAt: now, resolution: 'cleared', supersededBy: cause } as const;
    this.notify({ ...finding, incident: { ...finding.incident, detectedAt: now, ...ending } });
  }
}

import type { ResourceEntry } from '../../protocol/entries.js';
import type { Report } from '../../protocol/messages.js';

/** One agent's report. An id names an entry of the same report, so each is searched by itself. */
export class ReportNodes {
  /** Its tasks' nodes, by id. Dropped when it is drawn, and made again for the few that are asked later. */
  byId: Map<string, number> | undefined = undefined;

  constructor(
    readonly report: Report,
    readonly index: number,
    readonly firstTask: number,
  ) {}

  nodeOf(task: string | undefined): number | undefined {
    if (!this.byId) {
      const byId = new Map<string, number>();
      this.report.waits?.tasks.forEach(({ id }, at) => void byId.set(id, this.firstTask + at));
      this.byId = byId;
    }
    return task === undefined ? undefined : this.byId.get(task);
  }
}

/** A resource, with the nodes drawn for it so far. */
export class ResourceNodes {
  /** Its first demand. Those of other weights are in `others`. */
  demand = -1;
  weight = 0;
  others: Map<number, number> | undefined = undefined;
  /** Its holds are the nodes from this one on. */
  firstHold = -1;

  constructor(
    public sheet: ReportNodes,
    public resource: ResourceEntry,
    readonly at: number,
  ) {}
}

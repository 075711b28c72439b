import type { ResourceEntry } from '../../protocol/entries.js';
import type { Report } from '../../protocol/messages.js';

/** The nodes of one agent's report. An id always names an entry of the same report. */
export class ReportNodes {
  /** Its tasks' nodes, by id. It is dropped once the report is in the graph, and rebuilt on demand. */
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

/** A resource, with the nodes that have been added for it so far. */
export class ResourceNodes {
  /** Its first demand. Those of other weights are in `others`. */
  demand = -1;
  weight = 0;
  others: Map<number, number> | undefined = undefined;
  /** Its holds are the nodes from this one on. */
  firstHold = -1;

  constructor(
    public owner: ReportNodes,
    public resource: ResourceEntry,
    readonly at: number,
  ) {}
}

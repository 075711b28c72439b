import type {
  HoldEntry,
  ResourceEntry,
  TaskEntry,
  WaitEntry,
  WaitsReading,
} from '../../protocol/entries.js';
import type { Report } from '../../protocol/messages.js';
import { getOrCreate, sumOf } from '../../util/collections.js';
import { Arena } from './arena.js';
import { Links } from './links.js';
import { KIND, type Node, NodeTable, type Of } from './node-table.js';
import { ReportNodes, ResourceNodes } from './report-nodes.js';
import { WaitGraph } from './wait-graph.js';

export type { Node, Of };

/** Task, wait, demand and hold, as in a chain of locks. */
const NODES_PER_ENTRY = 2;

/**
 * One wave's reports as a wait graph. A node with no need can move, which is how everything unknown
 * is drawn. Dirty entries are drawn as they were read and listed in `dirty`, for the caller to free.
 */
export class ReportGraph {
  readonly graph: WaitGraph;
  readonly dirty: number[] = [];
  /** Calls and locks that need keys which the wave did not name. They are drawn stuck, for the caller to free. */
  readonly leads: { node: number; keys: string[] }[] = [];
  readonly links: Links;
  /** A node for each contended resource, whether or not a reported task waits for it. */
  readonly lines: number[] = [];
  /** For each line, the demand that must be stuck for its leads to be worth following. */
  readonly fronts: number[] = [];
  readonly #table: NodeTable;
  readonly #sheets = new Map<string, ReportNodes>();
  /** What one report can ask of another: handlers, shared locks, consumers' slots and claims. */
  readonly #handlers = new Map<TaskEntry, number>();
  readonly #shared = new Map<string, ResourceNodes>();
  readonly #servers = new Map<string, ResourceNodes[]>();
  readonly #claims = new Map<string, { sheet: ReportNodes; hold: HoldEntry } | undefined>();
  readonly #claimedHolds = new Map<string, number>();
  /** By each of their demands: the resources that have several. */
  readonly #several = new Map<number, ResourceNodes>();

  constructor(
    readonly reports: readonly Report[],
    private readonly asked: ReadonlySet<string>,
    arena = new Arena(),
  ) {
    const entries = sumOf(reports, ({ waits }) =>
      waits ? waits.tasks.length + waits.resources.length : 0,
    );
    this.graph = new WaitGraph(entries * NODES_PER_ENTRY, arena);
    this.#table = new NodeTable(reports, entries * NODES_PER_ENTRY, arena);
    this.links = new Links(reports, asked);
    const sheets = reports.flatMap((report, index) => this.#open(report, index));
    for (const sheet of sheets) this.#draw(sheet);
  }

  node(index: number): Node {
    return this.#table.get(index);
  }

  select<K extends Node['kind']>(kind: K, nodes: Iterable<number>): Of<K>[] {
    return [...nodes].map((node) => this.node(node)).filter((n): n is Of<K> => n.kind === kind);
  }

  /** Every demand on the same resource as `line`, whatever its weight. */
  demandsOn(line: number): number[] {
    const drawn = this.#several.get(line);
    return drawn ? [drawn.demand, ...(drawn.others?.values() ?? [])] : [line];
  }

  task(instance: string, id: string | undefined): TaskEntry | undefined {
    const node = this.#sheets.get(instance)?.nodeOf(id);
    return node === undefined ? undefined : (this.node(node) as Of<'task'>).task;
  }

  /** Numbers a report's tasks, and notes what other reports may refer to. */
  #open(report: Report, index: number): ReportNodes[] {
    const { tasks = [], resources = [], claims = [] } = report.waits ?? {};
    if (tasks.length + resources.length + claims.length === 0) return [];
    const sheet = new ReportNodes(report, index, this.graph.size);
    this.#sheets.set(report.instance, sheet);
    tasks.forEach((task, at) => {
      // A task moves as soon as any one of its waits does. That is sound for race, any and all.
      const node = this.#add(Math.min(1, task.waits.length), task.dirty);
      this.#table.place(node, KIND.task, index, at, 0);
      if (task.serves !== undefined || task.aliases?.length) this.#handlers.set(task, node);
    });
    resources.forEach((resource, at) => {
      if (resource.heldBy || resource.serves) this.#share(sheet, resource, at);
    });
    for (const { key, hold } of claims)
      this.#claims.set(key, this.#claims.has(key) ? undefined : { sheet, hold });
    return [sheet];
  }

  /** Each agent that waits for a shared lock reports it, with its own part of the line. */
  #share(sheet: ReportNodes, resource: ResourceEntry, at: number): void {
    const known = this.#shared.get(resource.id);
    if (!known) {
      const drawn = new ResourceNodes(sheet, resource, at);
      this.#shared.set(resource.id, drawn);
      for (const key of resource.heldBy ? [] : (resource.serves ?? []))
        getOrCreate(this.#servers, key, () => []).push(drawn);
    } else if (known.resource.heldBy && resource.heldBy) {
      const waiters = resource.waiters + known.resource.waiters;
      const isOlder = resource.stillMs >= known.resource.stillMs;
      if (isOlder) known.sheet = sheet;
      known.resource = { ...(isOlder ? resource : known.resource), waiters };
    }
  }

  #draw(sheet: ReportNodes): void {
    const { tasks, resources, final, stallAfterMs } = sheet.report.waits as WaitsReading;
    const own = new Map<string, ResourceNodes>();
    resources.forEach((resource, at) => {
      const shared = (resource.heldBy || resource.serves) && this.#shared.get(resource.id);
      own.set(resource.id, shared || new ResourceNodes(sheet, resource, at));
    });
    tasks.forEach((task, at) => {
      task.waits.forEach((wait, part) => {
        const node = this.#addWait(sheet, own, task, wait);
        this.#table.place(node, KIND.wait, sheet.index, at, part);
        this.graph.addEdge(sheet.firstTask + at, node);
      });
    });
    for (const drawn of own.values()) {
      if (drawn.sheet !== sheet || drawn.resource.waiters === 0) continue;
      const { capacity, heaviest = capacity, stillMs } = drawn.resource;
      // A stall's report shows what every holder waits for, even if some can move.
      const isStalled = final || stillMs >= stallAfterMs;
      this.lines.push(this.#demand(drawn, capacity) as number);
      this.fronts.push(
        this.#demand(drawn, isStalled ? capacity : Math.min(heaviest, capacity)) as number,
      );
    }
    sheet.byId = undefined;
  }

  #add(need: number, dirty = false): number {
    const node = this.graph.addNode(need);
    if (dirty) this.dirty.push(node);
    return node;
  }

  #meaning(node: number, meaning: Node): number {
    this.#table.set(node, meaning);
    return node;
  }

  #addWait(
    sheet: ReportNodes,
    own: Map<string, ResourceNodes>,
    task: TaskEntry,
    wait: WaitEntry,
  ): number {
    const { target } = wait;
    switch (target.kind) {
      case 'slot':
        return this.#addThreshold(1, [this.#demand(own.get(target.resource), target.weight)]);
      case 'tasks':
        return this.#addThreshold(
          target.need,
          target.tasks.map((id) => sheet.nodeOf(id)),
        );
      case 'call': {
        const link = this.links.resolve(target);
        if (!link) return this.#add(0);
        if ('ask' in link) return this.#addLead(link.ask);
        const node = this.#addThreshold(1, [this.#handlers.get(link.handler)]);
        return this.#meaning(node, { kind: 'wait', report: sheet.report, task, wait, ...link });
      }
      case 'unknown':
        return this.#add(0);
    }
  }

  #addLead(keys: string[]): number {
    const node = this.#add(1);
    this.leads.push({ node, keys });
    return node;
  }

  #addUnlinked(key: string): number {
    return this.asked.has(key) ? this.#add(0) : this.#addLead([key]);
  }

  /** A successor that is missing counts as one that can move. */
  #addThreshold(need: number, successors: (number | undefined)[]): number {
    let missing = 0;
    for (const successor of successors) if (successor === undefined) missing += 1;
    const node = this.#add(need > successors.length ? 0 : need - missing);
    for (const successor of successors)
      if (successor !== undefined) this.graph.addEdge(node, successor);
    return node;
  }

  #demand(drawn: ResourceNodes | undefined, asked: number): number | undefined {
    // No release can satisfy more than the capacity, so that waits for something we cannot see.
    if (!drawn || asked > drawn.resource.capacity) return undefined;
    const { heldBy } = drawn.resource;
    const weight = heldBy ? 1 : asked;
    const known =
      drawn.demand >= 0 && drawn.weight === weight ? drawn.demand : drawn.others?.get(weight);
    if (known !== undefined) return known;
    const node = heldBy ? this.#addSharedLock(drawn, heldBy) : this.#addSlots(drawn, weight);
    if (drawn.demand < 0) {
      drawn.demand = node;
      drawn.weight = weight;
    } else {
      drawn.others ??= new Map();
      drawn.others.set(weight, node);
      this.#several.set(drawn.demand, drawn).set(node, drawn);
    }
    return node;
  }

  #addSlots(drawn: ResourceNodes, weight: number): number {
    const { sheet, resource, at } = drawn;
    const { holds } = resource;
    const unheld = resource.capacity - sumOf(holds, (hold) => hold.weight);
    const node = this.#add(weight - unheld, resource.dirty);
    this.#table.place(node, KIND.resource, sheet.index, at, 0);
    if (drawn.firstHold < 0) {
      drawn.firstHold = this.graph.size;
      holds.forEach((hold, part) => {
        this.#table.place(this.#addHold(sheet, hold), KIND.hold, sheet.index, at, part);
      });
    }
    holds.forEach((hold, part) => {
      this.graph.addEdge(node, drawn.firstHold + part, hold.weight);
    });
    return node;
  }

  #addSharedLock({ sheet, resource }: ResourceNodes, heldBy: string[]): number {
    const lock = (node: number): number =>
      this.#meaning(node, { kind: 'resource', report: sheet.report, resource });
    if (resource.consumers !== undefined) {
      const queue = heldBy[0] as string;
      const servers = this.#servers.get(queue) ?? [];
      if (servers.length === 0 && resource.consumers > 0) return lock(this.#addUnlinked(queue));
      // A consumer that the broker knows and no agent does can move.
      const need = servers.length === resource.consumers ? 1 : 0;
      const slots = servers.map((server) => this.#demand(server, 1));
      return lock(this.#addThreshold(need, slots));
    }
    const holders = heldBy.map((key) => {
      if (!this.#claims.has(key)) return lock(this.#addUnlinked(key));
      const claim = this.#claims.get(key);
      if (!claim) return undefined;
      const { hold } = claim;
      const meaning: Node = { kind: 'hold', report: claim.sheet.report, resource, hold };
      return getOrCreate(this.#claimedHolds, `${resource.id} ${hold.id}`, () =>
        this.#meaning(this.#addHold(claim.sheet, hold), meaning),
      );
    });
    return lock(this.#addThreshold(heldBy.length, holders));
  }

  #addHold(sheet: ReportNodes, hold: HoldEntry): number {
    const holder = sheet.nodeOf(hold.task);
    const node = this.#add(holder !== undefined && hold.pinned ? 1 : 0, hold.dirty);
    if (holder !== undefined) this.graph.addEdge(node, holder);
    return node;
  }
}

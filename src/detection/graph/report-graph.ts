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

/** Sizes the graph at first, by the guess that each task has one wait, and each resource one hold. */
const NODES_PER_ENTRY = 2;

/**
 * One wave's reports as a wait graph. Whatever is unknown becomes a node with no need, which can move.
 * Dirty entries are added as they were read, and listed in `dirty` for the caller to free.
 */
export class ReportGraph extends WaitGraph {
  readonly dirty: number[] = [];
  /** Calls and locks whose keys the wave did not name. They are stuck unless the caller frees them. */
  readonly leads: { node: number; keys: string[] }[] = [];
  readonly links: Links;
  /** A node for each contended resource, whether or not a reported task waits for it. */
  readonly queues: number[] = [];
  /** For each queue, the demand that must be stuck for its leads to be worth following. */
  readonly queueDemands: number[] = [];
  readonly #table: NodeTable;
  readonly #owners = new Map<string, ReportNodes>();
  /** What one report can ask of another: handlers, shared locks, consumers' slots and claims. */
  readonly #handlers = new Map<TaskEntry, number>();
  readonly #shared = new Map<string, ResourceNodes>();
  readonly #servers = new Map<string, ResourceNodes[]>();
  readonly #claims = new Map<string, { owner: ReportNodes; hold: HoldEntry } | undefined>();
  readonly #claimedHolds = new Map<string, number>();
  /** The resources that have demands of several weights, by the node of each demand. */
  readonly #several = new Map<number, ResourceNodes>();

  constructor(
    readonly reports: readonly Report[],
    private readonly asked: ReadonlySet<string>,
    arena = new Arena(),
  ) {
    const entries = sumOf(reports, ({ waits }) =>
      waits ? waits.tasks.length + waits.resources.length : 0,
    );
    super(entries * NODES_PER_ENTRY, arena);
    this.#table = new NodeTable(reports, entries * NODES_PER_ENTRY, arena);
    this.links = new Links(reports, asked);
    const owners = reports.flatMap((report, index) => this.#open(report, index));
    for (const owner of owners) this.#addReport(owner);
  }

  node(index: number): Node {
    return this.#table.get(index);
  }

  /** What a node of `queues`, or any other demand, stands for. */
  resourceAt(demand: number): Of<'resource'> {
    return this.node(demand) as Of<'resource'>;
  }

  select<K extends Node['kind']>(kind: K, nodes: Iterable<number>): Of<K>[] {
    return [...nodes].map((node) => this.node(node)).filter((n): n is Of<K> => n.kind === kind);
  }

  /** Every demand on the resources of these queues, whatever its weight. */
  demandsOn(queues: number[]): number[] {
    return queues.flatMap((queue) => {
      const nodes = this.#several.get(queue);
      return nodes ? [nodes.demand, ...(nodes.others?.values() ?? [])] : queue;
    });
  }

  task(instance: string, id: string | undefined): TaskEntry | undefined {
    const node = this.#owners.get(instance)?.nodeOf(id);
    return node === undefined ? undefined : (this.node(node) as Of<'task'>).task;
  }

  /** Numbers a report's tasks, and notes what other reports may refer to. */
  #open(report: Report, index: number): ReportNodes[] {
    const { tasks = [], resources = [], claims = [] } = report.waits ?? {};
    if (tasks.length + resources.length + claims.length === 0) return [];
    const owner = new ReportNodes(report, index, this.size);
    this.#owners.set(report.instance, owner);
    tasks.forEach((task, at) => {
      // A task moves as soon as any one of its waits does. That is sound for race, any and all.
      const node = this.#add(Math.min(1, task.waits.length), task.dirty);
      this.#table.locate(node, KIND.task, index, at, 0);
      if (task.serves !== undefined || task.aliases?.length) this.#handlers.set(task, node);
    });
    resources.forEach((resource, at) => {
      if (resource.heldBy || resource.serves) this.#share(owner, resource, at);
    });
    for (const { key, hold } of claims)
      this.#claims.set(key, this.#claims.has(key) ? undefined : { owner, hold });
    return [owner];
  }

  /** Each agent that waits for a shared lock reports its own waiters, so these are added up. */
  #share(owner: ReportNodes, resource: ResourceEntry, at: number): void {
    const known = this.#shared.get(resource.id);
    if (!known) {
      const nodes = new ResourceNodes(owner, resource, at);
      this.#shared.set(resource.id, nodes);
      for (const key of resource.heldBy ? [] : (resource.serves ?? []))
        getOrCreate(this.#servers, key, () => []).push(nodes);
    } else if (known.resource.heldBy && resource.heldBy) {
      const waiters = resource.waiters + known.resource.waiters;
      const isOlder = resource.stillMs >= known.resource.stillMs;
      if (isOlder) known.owner = owner;
      known.resource = { ...(isOlder ? resource : known.resource), waiters };
    }
  }

  #addReport(owner: ReportNodes): void {
    const { tasks, resources, final, stallAfterMs } = owner.report.waits as WaitsReading;
    const own = new Map<string, ResourceNodes>();
    resources.forEach((resource, at) => {
      const shared = (resource.heldBy || resource.serves) && this.#shared.get(resource.id);
      own.set(resource.id, shared || new ResourceNodes(owner, resource, at));
    });
    tasks.forEach((task, at) => {
      task.waits.forEach((wait, part) => {
        const node = this.#addWait(owner, own, task, wait);
        this.#table.locate(node, KIND.wait, owner.index, at, part);
        this.addEdge(owner.firstTask + at, node);
      });
    });
    for (const nodes of own.values()) {
      if (nodes.owner !== owner || nodes.resource.waiters === 0) continue;
      const { capacity, heaviest = capacity, stillMs } = nodes.resource;
      // A stall's report shows what every holder waits for, even if some can move.
      const isStalled = final || stillMs >= stallAfterMs;
      this.queues.push(this.#demand(nodes, capacity) as number);
      this.queueDemands.push(
        this.#demand(nodes, isStalled ? capacity : Math.min(heaviest, capacity)) as number,
      );
    }
    owner.byId = undefined;
  }

  #add(need: number, dirty = false): number {
    const node = this.addNode(need);
    if (dirty) this.dirty.push(node);
    return node;
  }

  #meaning(node: number, meaning: Node): number {
    this.#table.set(node, meaning);
    return node;
  }

  #addWait(
    owner: ReportNodes,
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
          target.tasks.map((id) => owner.nodeOf(id)),
        );
      case 'call': {
        const link = this.links.resolve(target);
        if (!link) return this.#add(0);
        if ('ask' in link) return this.#addLead(link.ask);
        const node = this.#addThreshold(1, [this.#handlers.get(link.handler)]);
        return this.#meaning(node, { kind: 'wait', report: owner.report, task, wait, ...link });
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
    for (const successor of successors) if (successor !== undefined) this.addEdge(node, successor);
    return node;
  }

  #demand(nodes: ResourceNodes | undefined, asked: number): number | undefined {
    // No release can satisfy more than the capacity, so that waits for something we cannot see.
    if (!nodes || asked > nodes.resource.capacity) return undefined;
    const { heldBy } = nodes.resource;
    const weight = heldBy ? 1 : asked;
    const known =
      nodes.demand >= 0 && nodes.weight === weight ? nodes.demand : nodes.others?.get(weight);
    if (known !== undefined) return known;
    const node = heldBy ? this.#addSharedLock(nodes, heldBy) : this.#addSlots(nodes, weight);
    if (nodes.demand < 0) {
      nodes.demand = node;
      nodes.weight = weight;
    } else {
      nodes.others ??= new Map();
      nodes.others.set(weight, node);
      this.#several.set(nodes.demand, nodes).set(node, nodes);
    }
    return node;
  }

  #addSlots(nodes: ResourceNodes, weight: number): number {
    const { owner, resource, at } = nodes;
    const { holds } = resource;
    const unheld = resource.capacity - sumOf(holds, (hold) => hold.weight);
    const node = this.#add(weight - unheld, resource.dirty);
    this.#table.locate(node, KIND.resource, owner.index, at, 0);
    if (nodes.firstHold < 0) {
      nodes.firstHold = this.size;
      holds.forEach((hold, part) => {
        this.#table.locate(this.#addHold(owner, hold), KIND.hold, owner.index, at, part);
      });
    }
    holds.forEach((hold, part) => {
      this.addEdge(node, nodes.firstHold + part, hold.weight);
    });
    return node;
  }

  #addSharedLock({ owner, resource }: ResourceNodes, heldBy: string[]): number {
    const lock = (node: number): number =>
      this.#meaning(node, { kind: 'resource', report: owner.report, resource });
    if (resource.consumers !== undefined) {
      const key = heldBy[0] as string;
      const servers = this.#servers.get(key) ?? [];
      if (servers.length === 0 && resource.consumers > 0) return lock(this.#addUnlinked(key));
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
      const meaning: Node = { kind: 'hold', report: claim.owner.report, resource, hold };
      return getOrCreate(this.#claimedHolds, `${resource.id} ${hold.id}`, () =>
        this.#meaning(this.#addHold(claim.owner, hold), meaning),
      );
    });
    return lock(this.#addThreshold(heldBy.length, holders));
  }

  #addHold(owner: ReportNodes, hold: HoldEntry): number {
    const holder = owner.nodeOf(hold.task);
    const node = this.#add(holder !== undefined && hold.pinned ? 1 : 0, hold.dirty);
    if (holder !== undefined) this.addEdge(node, holder);
    return node;
  }
}

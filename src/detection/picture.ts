import type { Alias, HoldEntry, ResourceEntry, TaskEntry, WaitEntry } from '../protocol/entries.js';
import type { Report } from '../protocol/messages.js';
import { getOrCreate, sumOf } from '../util/collections.js';
import { Links } from './links.js';
import { WaitGraph } from './wait-graph.js';

export type Node =
  | { kind: 'task'; report: Report; task: TaskEntry }
  | {
      kind: 'wait';
      report: Report;
      task: TaskEntry;
      wait: WaitEntry;
      handler?: TaskEntry;
      guess?: Alias['by'] | undefined;
    }
  /** A demand for some number of a resource's slots. */
  | { kind: 'resource'; report: Report; resource: ResourceEntry }
  | { kind: 'hold'; report: Report; resource: ResourceEntry; hold: HoldEntry };

export type Of<K extends Node['kind']> = Extract<Node, { kind: K }>;

/** A resource, with the nodes drawn for it so far. */
interface Drawn {
  report: Report;
  resource: ResourceEntry;
  /** By weight. */
  demands?: Map<number, number>;
  holds?: number[];
}

/**
 * One wave's reports as a wait graph. A node with no need can move, which is how everything unknown
 * is drawn. Dirty entries are drawn as they were read and listed in `dirty`, for the caller to free.
 */
export class Picture {
  readonly graph = new WaitGraph();
  readonly nodes: Node[] = [];
  readonly dirty: number[] = [];
  /** Calls and locks that need keys which the wave did not name. They are drawn stuck, for the caller to free. */
  readonly leads: { node: number; keys: string[] }[] = [];
  readonly links: Links;
  /** A node for each contended resource, whether or not a reported task waits for it. */
  readonly lines: number[];
  readonly #tasks = new Map<string, number>();
  readonly #resources = new Map<string, Drawn>();
  readonly #claims = new Map<string, { report: Report; hold: HoldEntry } | undefined>();
  readonly #servers = new Map<string, string[]>();
  readonly #claimedHolds = new Map<string, number>();

  constructor(
    reports: readonly Report[],
    private readonly asked: ReadonlySet<string>,
  ) {
    this.links = new Links(reports, asked);
    for (const report of reports) {
      for (const task of report.waits?.tasks ?? []) this.#addTask(report, task);
      for (const resource of report.waits?.resources ?? []) {
        this.#addResource(report, resource);
      }
      for (const { key, hold } of report.waits?.claims ?? []) {
        this.#claims.set(key, this.#claims.has(key) ? undefined : { report, hold });
      }
    }
    for (const node of this.#tasks.values()) {
      const { report, task } = this.nodes[node] as Of<'task'>;
      for (const wait of task.waits) {
        this.graph.addEdge(node, this.#addWait({ kind: 'wait', report, task, wait }));
      }
    }
    this.lines = [...this.#resources.values()].flatMap(
      ({ resource }) =>
        (resource.waiters > 0 ? this.#demand(resource.id, resource.capacity) : []) ?? [],
    );
  }

  select<K extends Node['kind']>(kind: K, nodes: Iterable<number>): Of<K>[] {
    return [...nodes].map((node) => this.nodes[node]).filter((n): n is Of<K> => n?.kind === kind);
  }

  /** Every demand on the same resource as `line`, whatever its weight. */
  demandsOn(line: number): number[] {
    const { resource } = this.nodes[line] as Of<'resource'>;
    return [...(this.#resources.get(resource.id)?.demands?.values() ?? [])];
  }

  task(id: string | undefined): Of<'task'> | undefined {
    return this.nodes[this.#tasks.get(id ?? '') ?? -1] as Of<'task'> | undefined;
  }

  /** Each agent that waits for a shared lock reports it, with its own part of the line. */
  #addResource(report: Report, resource: ResourceEntry): void {
    for (const key of resource.serves ?? [])
      getOrCreate(this.#servers, key, () => []).push(resource.id);
    const known = this.#resources.get(resource.id);
    if (!known) {
      this.#resources.set(resource.id, { report, resource });
      return;
    }
    const waiters = resource.waiters + known.resource.waiters;
    const older = known.resource.stillMs > resource.stillMs ? known : { report, resource };
    this.#resources.set(resource.id, { ...older, resource: { ...older.resource, waiters } });
  }

  #add(node: Node, need: number, dirty = false): number {
    this.nodes.push(node);
    const index = this.graph.addNode(need);
    if (dirty) this.dirty.push(index);
    return index;
  }

  /** A task moves as soon as any one of its waits does. That is sound for race, any and all. */
  #addTask(report: Report, task: TaskEntry): void {
    const node = this.#add(
      { kind: 'task', report, task },
      Math.min(1, task.waits.length),
      task.dirty,
    );
    this.#tasks.set(task.id, node);
  }

  #addWait(node: Of<'wait'>): number {
    const { target } = node.wait;
    switch (target.kind) {
      case 'slot':
        return this.#addThreshold(node, 1, [this.#demand(target.resource, target.weight)]);
      case 'tasks':
        return this.#addThreshold(
          node,
          target.need,
          target.tasks.map((id) => this.#tasks.get(id)),
        );
      case 'call': {
        const link = this.links.resolve(target);
        if (!link) return this.#add(node, 0);
        if ('ask' in link) return this.#addLead(node, link.ask);
        return this.#addThreshold({ ...node, ...link }, 1, [this.#tasks.get(link.handler.id)]);
      }
      case 'unknown':
        return this.#add(node, 0);
    }
  }

  #addLead(node: Node, keys: string[]): number {
    const index = this.#add(node, 1);
    this.leads.push({ node: index, keys });
    return index;
  }

  #addUnlinked(node: Node, key: string): number {
    return this.asked.has(key) ? this.#add(node, 0) : this.#addLead(node, [key]);
  }

  /** A successor that is missing counts as one that can move. */
  #addThreshold(
    node: Node,
    need: number,
    successors: (number | undefined)[],
    dirty = false,
  ): number {
    const known = successors.filter((successor) => successor !== undefined);
    const remaining = need > successors.length ? 0 : need - (successors.length - known.length);
    const index = this.#add(node, remaining, dirty);
    for (const successor of known) this.graph.addEdge(index, successor);
    return index;
  }

  #demand(id: string, weight: number): number | undefined {
    const found = this.#resources.get(id);
    // No release can satisfy more than the capacity, so that waits for something we cannot see.
    if (!found || weight > found.resource.capacity) return undefined;
    const { report, resource } = found;
    const { heldBy } = resource;
    found.demands ??= new Map();
    const { demands } = found;
    if (heldBy) return getOrCreate(demands, 1, () => this.#sharedLock(report, resource, heldBy));
    return getOrCreate(demands, weight, () => {
      const unheld = resource.capacity - sumOf(resource.holds, (hold) => hold.weight);
      const node = this.#add(
        { kind: 'resource', report, resource },
        weight - unheld,
        resource.dirty,
      );
      found.holds ??= resource.holds.map((hold) => this.#hold(report, resource, hold));
      found.holds.forEach((hold, index) => {
        this.graph.addEdge(node, hold, (resource.holds[index] as HoldEntry).weight);
      });
      return node;
    });
  }

  #sharedLock(report: Report, resource: ResourceEntry, heldBy: string[]): number {
    if (resource.consumers !== undefined) {
      const node: Node = { kind: 'resource', report, resource };
      const servers = this.#servers.get(heldBy[0] as string) ?? [];
      if (servers.length === 0 && resource.consumers > 0)
        return this.#addUnlinked(node, heldBy[0] as string);
      // A consumer that the broker knows and no agent does can move.
      const need = servers.length === resource.consumers ? 1 : 0;
      return this.#addThreshold(
        node,
        need,
        servers.map((id) => this.#demand(id, 1)),
      );
    }
    const holders = heldBy.map((key) => {
      if (!this.#claims.has(key))
        return this.#addUnlinked({ kind: 'resource', report, resource }, key);
      const claim = this.#claims.get(key);
      return (
        claim &&
        getOrCreate(this.#claimedHolds, `${resource.id} ${claim.hold.id}`, () =>
          this.#hold(claim.report, resource, claim.hold),
        )
      );
    });
    return this.#addThreshold({ kind: 'resource', report, resource }, heldBy.length, holders);
  }

  #hold(report: Report, resource: ResourceEntry, hold: HoldEntry): number {
    const holder = this.#tasks.get(hold.task ?? '');
    const need = holder !== undefined && hold.pinned ? 1 : 0;
    const node = this.#add({ kind: 'hold', report, resource, hold }, need, hold.dirty);
    if (holder !== undefined) this.graph.addEdge(node, holder);
    return node;
  }
}

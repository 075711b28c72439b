import type {
  Alias,
  HoldEntry,
  ResourceEntry,
  TaskEntry,
  WaitEntry,
} from '../../protocol/entries.js';
import type { Report } from '../../protocol/messages.js';
import type { Arena } from './arena.js';

export type Node =
  | { kind: 'task'; report: Report; task: TaskEntry }
  | {
      kind: 'wait';
      report: Report;
      task: TaskEntry;
      wait: WaitEntry;
      handler?: TaskEntry;
      inferredBy?: Alias['by'] | undefined;
    }
  /** A demand for some number of a resource's slots. */
  | { kind: 'resource'; report: Report; resource: ResourceEntry }
  | { kind: 'hold'; report: Report; resource: ResourceEntry; hold: HoldEntry };

export type Of<K extends Node['kind']> = Extract<Node, { kind: K }>;

export const KIND = { task: 0, wait: 1, resource: 2, hold: 3 } as const;
const KINDS = 4;
const COLUMNS = 3;

/**
 * What each node of a wait graph stands for. Nearly all are a position in a report, kept as numbers: a
 * million objects would cost more to collect than the graph does to solve.
 */
export class NodeTable {
  /** Three numbers for each node: its report and kind, its task or resource, and its wait or hold. */
  #rows: Int32Array;
  /** The nodes that combine several reports, such as a call with its handler. */
  readonly #others = new Map<number, Node>();

  constructor(
    private readonly reports: readonly Report[],
    room: number,
    private readonly arena: Arena,
  ) {
    this.#rows = arena.column(Int32Array, Math.max(1, room) * COLUMNS);
  }

  /** Notes where in the reports a node's entry is. */
  locate(node: number, kind: number, report: number, entry: number, part: number): void {
    const row = node * COLUMNS;
    while (row + COLUMNS > this.#rows.length) this.#rows = this.arena.grown(this.#rows);
    this.#rows[row] = report * KINDS + kind;
    this.#rows[row + 1] = entry;
    this.#rows[row + 2] = part;
  }

  set(node: number, meaning: Node): void {
    this.#others.set(node, meaning);
  }

  get(node: number): Node {
    const other = this.#others.get(node);
    if (other) return other;
    const row = node * COLUMNS;
    const head = this.#rows[row] as number;
    const entry = this.#rows[row + 1] as number;
    const part = this.#rows[row + 2] as number;
    const kind = head % KINDS;
    const report = this.reports[(head - kind) / KINDS] as Report;
    if (kind === KIND.task || kind === KIND.wait) {
      const task = report.waits?.tasks[entry] as TaskEntry;
      if (kind === KIND.task) return { kind: 'task', report, task };
      return { kind: 'wait', report, task, wait: task.waits[part] as WaitEntry };
    }
    const resource = report.waits?.resources[entry] as ResourceEntry;
    if (kind === KIND.resource) return { kind: 'resource', report, resource };
    return { kind: 'hold', report, resource, hold: resource.holds[part] as HoldEntry };
  }
}

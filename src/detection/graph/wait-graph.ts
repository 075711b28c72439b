import { Arena } from './arena.js';

const INITIAL_ROOM = 8;
/** Marks for `cores`: the node's part is finished, it has an edge out of its part, or one within. */
const [CLOSED, LEAVES, LOOPS] = [1, 2, 4];

/** Copies a column several times as quickly as `Array.from`, which goes through an iterator. */
function listOf(column: Int32Array): number[] {
  const list = new Array<number>(column.length);
  for (let index = 0; index < column.length; index++) list[index] = column[index] as number;
  return list;
}

/**
 * A graph of threshold waits. A node can move once its successors that can move weigh at least its
 * `need`. That one rule covers single, AND, OR and k-of-n waits, and weighted slots.
 * Nodes are numbers, and every operation is linear in the graph's size.
 */
export class WaitGraph {
  #nodes = 0;
  #edges = 0;
  // Typed arrays cost the garbage collector nothing to trace or move.
  #need: Float64Array;
  // Edges are threaded into two linked lists, by source and by destination.
  #firstOut: Int32Array;
  #firstIn: Int32Array;
  #nextOut: Int32Array;
  #nextIn: Int32Array;
  #from: Int32Array;
  #to: Int32Array;
  /** By edge, for the few that do not weigh 1. */
  readonly #weights = new Map<number, number>();
  /** Working memory, 8 bytes a node, that the searches take turns with. */
  #scratch: Float64Array | undefined;

  /** `expected` is about how many nodes, and edges, it will have. */
  constructor(
    expected = 0,
    private readonly arena = new Arena(),
  ) {
    const room = expected + INITIAL_ROOM;
    this.#need = this.arena.column(Float64Array, room);
    this.#firstOut = this.arena.column(Int32Array, room);
    this.#firstIn = this.arena.column(Int32Array, room);
    this.#nextOut = this.arena.column(Int32Array, room);
    this.#nextIn = this.arena.column(Int32Array, room);
    this.#from = this.arena.column(Int32Array, room);
    this.#to = this.arena.column(Int32Array, room);
  }

  get size(): number {
    return this.#nodes;
  }

  addNode(need: number): number {
    const node = this.#nodes++;
    if (node === this.#need.length) {
      this.#need = this.arena.grown(this.#need);
      this.#firstOut = this.arena.grown(this.#firstOut);
      this.#firstIn = this.arena.grown(this.#firstIn);
    }
    this.#need[node] = need;
    this.#firstOut[node] = this.#firstIn[node] = -1;
    return node;
  }

  addEdge(from: number, to: number, weight = 1): void {
    const edge = this.#edges++;
    if (edge === this.#from.length) {
      this.#from = this.arena.grown(this.#from);
      this.#to = this.arena.grown(this.#to);
      this.#nextOut = this.arena.grown(this.#nextOut);
      this.#nextIn = this.arena.grown(this.#nextIn);
    }
    this.#from[edge] = from;
    this.#to[edge] = to;
    if (weight !== 1) this.#weights.set(edge, weight);
    this.#nextOut[edge] = this.#firstOut[from] as number;
    this.#nextIn[edge] = this.#firstIn[to] as number;
    this.#firstOut[from] = edge;
    this.#firstIn[to] = edge;
  }

  /** The maximum deadlocked set, as a flag for each node, if the nodes of `free` can move too. */
  reduce(free: Iterable<number> = []): Uint8Array {
    const need = this.#borrow();
    need.set(this.#need.subarray(0, this.size));
    const weights = this.#weights.size > 0 ? this.#weights : undefined;
    for (const node of free) need[node] = 0;
    const stuck = this.arena.column(Uint8Array, this.size).fill(0);
    // A stack. Each node is on it once at most.
    const moving = this.arena.column(Int32Array, this.size);
    let height = 0;
    for (let node = 0; node < this.size; node++) {
      if ((need[node] as number) > 0) stuck[node] = 1;
      else moving[height++] = node;
    }
    while (height > 0) {
      const node = moving[--height] as number;
      for (
        let edge = this.#firstIn[node] as number;
        edge >= 0;
        edge = this.#nextIn[edge] as number
      ) {
        const waiter = this.#from[edge] as number;
        need[waiter] = (need[waiter] as number) - (weights?.get(edge) ?? 1);
        // "Or less": a surplus of grants frees a node as well.
        if (stuck[waiter] && (need[waiter] as number) <= 0) {
          stuck[waiter] = 0;
          moving[height++] = waiter;
        }
      }
    }
    return stuck;
  }

  successors(node: number): number[] {
    const found: number[] = [];
    for (
      let edge = this.#firstOut[node] as number;
      edge >= 0;
      edge = this.#nextOut[edge] as number
    ) {
      found.push(this.#to[edge] as number);
    }
    return found.reverse();
  }

  /** The sources, and what they wait for, directly or not, along the edges that `follows` accepts. */
  ahead(sources: number[], follows?: (from: number, to: number) => unknown): number[] {
    const found = new Set(sources);
    for (const node of found)
      for (const next of this.successors(node))
        if (!follows || follows(node, next)) found.add(next);
    return [...found];
  }

  /** The targets, and the nodes that wait for them, directly or not. `within` limits the search. */
  behind(targets: Iterable<number>, within?: Uint8Array): Set<number> {
    const found = new Set(targets);
    for (const node of found) {
      for (
        let edge = this.#firstIn[node] as number;
        edge >= 0;
        edge = this.#nextIn[edge] as number
      ) {
        const waiter = this.#from[edge] as number;
        if (!within || within[waiter]) found.add(waiter);
      }
    }
    return found;
  }

  /**
   * The strongly connected parts of `within` that contain a cycle and wait on no other part of it.
   * Tarjan's algorithm, with an explicit stack since a chain may be a million nodes long.
   */
  cores(within: Uint8Array): number[][] {
    let members = 0;
    for (let node = 0; node < this.size; node++) if (within[node]) members += 1;
    if (members === 0) return [];
    const { buffer, byteOffset } = this.#borrow();
    const order = new Int32Array(buffer, byteOffset, this.size).fill(0);
    const low = new Int32Array(buffer, byteOffset + order.byteLength, this.size);
    const marks = this.arena.column(Uint8Array, this.size).fill(0);
    // Two stacks: the path, each step with the edge that it has come to, and the open nodes.
    const path = this.arena.column(Int32Array, members);
    const cursors = this.arena.column(Int32Array, members);
    const open = this.arena.column(Int32Array, members);
    const cores: number[][] = [];
    let [visits, depth, opened] = [0, 0, 0];
    const visit = (node: number): void => {
      order[node] = low[node] = ++visits;
      open[opened++] = path[depth] = node;
      cursors[depth++] = this.#firstOut[node] as number;
    };

    for (let root = 0; root < this.size; root++) {
      if (within[root] && !order[root]) visit(root);
      while (depth > 0) {
        const node = path[depth - 1] as number;
        const edge = cursors[depth - 1] as number;
        if (edge >= 0) {
          const next = this.#to[edge] as number;
          if (within[next] && !order[next]) {
            // The edge is looked at again, once `next` is finished.
            visit(next);
            continue;
          }
          if (within[next]) {
            const isClosed = (marks[next] as number) & CLOSED;
            marks[node] = (marks[node] as number) | (isClosed ? LEAVES : LOOPS);
            if (!isClosed) low[node] = Math.min(low[node] as number, low[next] as number);
          }
          cursors[depth - 1] = this.#nextOut[edge] as number;
          continue;
        }
        depth -= 1;
        if (low[node] !== order[node]) continue;
        const end = opened;
        let seen = 0;
        do {
          const member = open[--opened] as number;
          seen |= marks[member] as number;
          marks[member] = CLOSED;
        } while (open[opened] !== node);
        if (seen === LOOPS) cores.push(listOf(open.subarray(opened, end)));
      }
    }
    return cores;
  }

  #borrow(): Float64Array {
    if (this.#scratch?.length !== this.size)
      this.#scratch = this.arena.column(Float64Array, this.size);
    return this.#scratch;
  }
}

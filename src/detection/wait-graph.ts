const INITIAL_ROOM = 8;
const GROWTH = 1.5;

function grown<T extends Int32Array | Float64Array>(array: T): T {
  const Kind = array.constructor as new (length: number) => T;
  const larger = new Kind(Math.ceil(array.length * GROWTH));
  larger.set(array);
  return larger;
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
  #need = new Float64Array(INITIAL_ROOM);
  // Edges are threaded into two linked lists, by source and by destination.
  #firstOut = new Int32Array(INITIAL_ROOM);
  #firstIn = new Int32Array(INITIAL_ROOM);
  #nextOut = new Int32Array(INITIAL_ROOM);
  #nextIn = new Int32Array(INITIAL_ROOM);
  #from = new Int32Array(INITIAL_ROOM);
  #to = new Int32Array(INITIAL_ROOM);
  #weight = new Float64Array(INITIAL_ROOM);

  get size(): number {
    return this.#nodes;
  }

  addNode(need: number): number {
    const node = this.#nodes++;
    if (node === this.#need.length) {
      this.#need = grown(this.#need);
      this.#firstOut = grown(this.#firstOut);
      this.#firstIn = grown(this.#firstIn);
    }
    this.#need[node] = need;
    this.#firstOut[node] = this.#firstIn[node] = -1;
    return node;
  }

  addEdge(from: number, to: number, weight = 1): void {
    const edge = this.#edges++;
    if (edge === this.#from.length) {
      this.#from = grown(this.#from);
      this.#to = grown(this.#to);
      this.#weight = grown(this.#weight);
      this.#nextOut = grown(this.#nextOut);
      this.#nextIn = grown(this.#nextIn);
    }
    this.#from[edge] = from;
    this.#to[edge] = to;
    this.#weight[edge] = weight;
    this.#nextOut[edge] = this.#firstOut[from] as number;
    this.#nextIn[edge] = this.#firstIn[to] as number;
    this.#firstOut[from] = edge;
    this.#firstIn[to] = edge;
  }

  /** The maximum deadlocked set, as a flag for each node, if the nodes of `free` can move too. */
  reduce(free: Iterable<number> = []): Uint8Array {
    const need = this.#need.slice(0, this.size);
    for (const node of free) need[node] = 0;
    const stuck = new Uint8Array(this.size);
    const moving: number[] = [];
    for (let node = 0; node < this.size; node++) {
      if ((need[node] as number) > 0) stuck[node] = 1;
      else moving.push(node);
    }
    for (let node = moving.pop(); node !== undefined; node = moving.pop()) {
      for (
        let edge = this.#firstIn[node] as number;
        edge >= 0;
        edge = this.#nextIn[edge] as number
      ) {
        const waiter = this.#from[edge] as number;
        need[waiter] = (need[waiter] as number) - (this.#weight[edge] as number);
        // "Or less": a surplus of grants frees a node as well.
        if (stuck[waiter] && (need[waiter] as number) <= 0) {
          stuck[waiter] = 0;
          moving.push(waiter);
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

  /** The nodes, of `within` or of all, that wait, directly or not, on one of `targets`; and those targets. */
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
    const order = new Int32Array(this.size);
    const low = new Int32Array(this.size);
    const closed = new Uint8Array(this.size);
    const leaves = new Uint8Array(this.size);
    const loops = new Uint8Array(this.size);
    const cursor = this.#firstOut.slice(0, this.size);
    const open: number[] = [];
    const cores: number[][] = [];
    let visits = 0;

    for (let root = 0; root < this.size; root++) {
      if (!within[root] || order[root]) continue;
      const path = [root];
      for (let node = path.at(-1); node !== undefined; node = path.at(-1)) {
        if (!order[node]) {
          order[node] = low[node] = ++visits;
          open.push(node);
        }
        const edge = cursor[node] as number;
        if (edge >= 0) {
          const next = this.#to[edge] as number;
          if (within[next] && !order[next]) {
            // The edge is looked at again, once `next` is finished.
            path.push(next);
            continue;
          }
          if (within[next] && closed[next]) leaves[node] = 1;
          else if (within[next]) {
            low[node] = Math.min(low[node] as number, low[next] as number);
            loops[node] = 1;
          }
          cursor[node] = this.#nextOut[edge] as number;
          continue;
        }
        path.pop();
        if (low[node] !== order[node]) continue;
        const part = open.splice(open.lastIndexOf(node));
        for (const member of part) closed[member] = 1;
        if (loops[node] && !part.some((member) => leaves[member])) cores.push(part);
      }
    }
    return cores;
  }
}

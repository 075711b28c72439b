type Column = Int32Array | Float64Array | Uint8Array;

interface ColumnKind<T extends Column> {
  readonly BYTES_PER_ELEMENT: number;
  new (length: number): T;
  new (buffer: ArrayBuffer, offset: number, length: number): T;
}

const ALIGNMENT = 8;
const SLACK = 1.25;
const GROWTH = 1.5;
/** It shrinks once a graph has needed less than this share of it. */
const WORTH_KEEPING = 1 / 4;

/**
 * Memory that one wait graph after another reuses. Allocating and collecting fresh memory would cost
 * more than solving the graph does.
 */
export class Arena {
  #buffer = new ArrayBuffer(0);
  #wanted = 0;

  /** Takes back every column. Whatever was built on them must no longer be used. */
  reset(): this {
    const { byteLength } = this.#buffer;
    if (this.#wanted > byteLength || this.#wanted < byteLength * WORTH_KEEPING)
      this.#buffer = new ArrayBuffer(Math.ceil(this.#wanted * SLACK));
    this.#wanted = 0;
    return this;
  }

  /** Allocates a column without clearing it, which would cost another pass over a lot of memory. */
  column<T extends Column>(Kind: ColumnKind<T>, length: number): T {
    const offset = this.#wanted;
    this.#wanted += Math.ceil((length * Kind.BYTES_PER_ELEMENT) / ALIGNMENT) * ALIGNMENT;
    if (this.#wanted > this.#buffer.byteLength) return new Kind(length);
    return new Kind(this.#buffer, offset, length);
  }

  /** Returns a longer copy of the column. */
  grown<T extends Column>(column: T): T {
    const Kind = column.constructor as ColumnKind<T>;
    const larger = this.column(Kind, Math.ceil(column.length * GROWTH));
    larger.set(column);
    return larger;
  }
}

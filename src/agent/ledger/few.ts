/** A set that nearly always has one member at most, and until then costs a fifth of a `Set`. */
export class Few<T extends object> implements Iterable<T> {
  #only: T | undefined = undefined;
  #all: Set<T> | undefined = undefined;

  get size(): number {
    return this.#all ? this.#all.size : this.#only ? 1 : 0;
  }

  add(item: T): void {
    if (this.#all) this.#all.add(item);
    else if (!this.#only) this.#only = item;
    else {
      this.#all = new Set<T>().add(this.#only).add(item);
      this.#only = undefined;
    }
  }

  delete(item: T): boolean {
    if (this.#all) return this.#all.delete(item);
    if (this.#only !== item) return false;
    this.#only = undefined;
    return true;
  }

  /** Like a loop, without an iterator for a lone member. */
  some(test: (item: T) => boolean): boolean {
    if (!this.#all) return this.#only !== undefined && test(this.#only);
    for (const item of this.#all) if (test(item)) return true;
    return false;
  }

  each(visit: (item: T) => void): void {
    if (this.#all) for (const item of this.#all) visit(item);
    else if (this.#only) visit(this.#only);
  }

  [Symbol.iterator](): Iterator<T> {
    return (this.#all ?? (this.#only ? [this.#only] : [])).values();
  }
}

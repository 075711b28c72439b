import { excluding, type Few, including, membersOf } from './few.js';

/**
 * Finds handlers or calls by name without a walk over all of them. It exists only while waves ask, and
 * works a name out only when one does, so a request that no wave meets costs two set operations at most.
 */
export class NameIndex<T extends object> {
  /** When a wave last used it. */
  usedAt = 0;
  /** Those whose names are not all known yet, for each wave to try again. */
  readonly nameless = new Set<T>();
  /** Over those that were there before it. */
  #earlier: Iterator<T> | undefined;
  readonly #fresh = new Set<T>();
  readonly #byName = new Map<string, Few<T>>();
  readonly #names = new Map<T, readonly string[]>();

  /** `belongs` picks from `earlier` those that will be removed in time. */
  constructor(
    earlier: Iterable<T>,
    private readonly belongs: (item: T) => boolean,
    private readonly namesOf: (item: T) => readonly string[] | undefined,
  ) {
    this.#earlier = earlier[Symbol.iterator]();
  }

  add(item: T): void {
    this.#fresh.add(item);
  }

  remove(item: T): void {
    if (this.#fresh.delete(item) || this.nameless.delete(item)) return;
    for (const name of this.#names.get(item) ?? []) {
      const rest = excluding(this.#byName.get(name), item);
      if (rest) this.#byName.set(name, rest);
      else this.#byName.delete(name);
    }
    this.#names.delete(item);
  }

  /** Indexes up to `count` more, and returns whether any are left. */
  warm(count: number): boolean {
    let left = count;
    while (this.#earlier) {
      if (left-- === 0) return true;
      const { done, value: item } = this.#earlier.next();
      if (done) this.#earlier = undefined;
      else if (this.belongs(item)) this.#index(item);
    }
    for (const item of this.#fresh) {
      if (left-- === 0) return true;
      this.#index(item);
    }
    return false;
  }

  retryNameless(): void {
    for (const item of this.nameless) this.#index(item);
  }

  /** Oldest first. */
  named(name: string): Iterable<T> {
    return membersOf(this.#byName.get(name));
  }

  #index(item: T): void {
    this.#fresh.delete(item);
    const names = this.namesOf(item);
    if (!names) {
      this.nameless.add(item);
      return;
    }
    const distinct = names.length > 1 ? [...new Set(names)] : names;
    this.nameless.delete(item);
    this.#names.set(item, distinct);
    for (const name of distinct) this.#byName.set(name, including(this.#byName.get(name), item));
  }
}

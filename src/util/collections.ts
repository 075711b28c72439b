import type { Clock } from './clock.js';

export function getOrCreate<K, V>(
  map: Pick<Map<K, V>, 'get'> & { set(key: K, value: V): unknown },
  key: K,
  create: () => V,
): V {
  let value = map.get(key);
  if (value === undefined) {
    value = create();
    map.set(key, value);
  }
  return value;
}

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) getOrCreate(groups, keyOf(item), () => []).push(item);
  return groups;
}

export function sumOf<T>(items: Iterable<T>, amount: (item: T) => number): number {
  let sum = 0;
  for (const item of items) sum += amount(item);
  return sum;
}

export function first<T>(items: Iterable<T>): T | undefined {
  for (const item of items) return item;
  return undefined;
}

export function take<T>(items: Iterable<T>, limit: number): T[] {
  const taken: T[] = [];
  for (const item of items) {
    if (taken.length >= limit) break;
    taken.push(item);
  }
  return taken;
}

/** Forgets the oldest entries beyond `limit`. */
export function trim<K>(collection: Map<K, unknown> | Set<K>, limit: number, spared?: K): void {
  for (const key of collection.keys()) {
    if (collection.size <= limit) return;
    if (key !== spared) collection.delete(key);
  }
}

/** A set that can be listed, yet keeps none of its members alive. */
export class WeakList<T extends object> {
  readonly #refs = new Set<WeakRef<T>>();
  readonly #cleaner = new FinalizationRegistry<WeakRef<T>>((ref) => this.#refs.delete(ref));

  add(item: T): void {
    const ref = new WeakRef(item);
    this.#refs.add(ref);
    this.#cleaner.register(item, ref);
  }

  list(): T[] {
    return [...this.#refs].flatMap((ref) => ref.deref() ?? []);
  }
}

/** Up to `limit` items, each for a short while. */
export class Recent<T> {
  readonly #items = new Set<T>();

  constructor(
    private readonly clock: Clock,
    private readonly lifeMs: number,
    private readonly limit: number,
  ) {}

  add(item: T): void {
    if (this.#items.size >= this.limit) return;
    this.#items.add(item);
    this.clock.after(this.lifeMs, () => this.#items.delete(item));
  }

  list(): T[] {
    return [...this.#items];
  }
}

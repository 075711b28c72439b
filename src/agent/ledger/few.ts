/** A set that nearly always has one member or none, and allocates only for more. Its `Set` is never empty. */
export type Few<T extends object> = T | Set<T> | undefined;

export function including<T extends object>(few: Few<T>, item: T): Few<T> {
  if (few === undefined) return item;
  return (few instanceof Set ? few : new Set<T>().add(few)).add(item);
}

/** `item` must be a member. */
export function excluding<T extends object>(few: Few<T>, item: T): Few<T> {
  if (few === item) return undefined;
  const all = few as Set<T>;
  all.delete(item);
  return all.size > 0 ? all : undefined;
}

export function countOf<T extends object>(few: Few<T>): number {
  return few instanceof Set ? few.size : few ? 1 : 0;
}

export function membersOf<T extends object>(few: Few<T>): Iterable<T> {
  return few instanceof Set ? few : few ? [few] : [];
}

/** Like a loop, without an iterator for a lone member. */
export function anyOf<T extends object>(few: Few<T>, test: (item: T) => unknown): boolean {
  if (!(few instanceof Set)) return few !== undefined && Boolean(test(few));
  for (const item of few) if (test(item)) return true;
  return false;
}

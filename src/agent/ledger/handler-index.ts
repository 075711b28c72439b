import type { TaskRecord } from './task.js';

/**
 * Finds handlers by name without a walk over every task. It exists only while waves ask, and works a
 * name out only when one does, so a request that no wave meets costs two set operations at most.
 */
export class HandlerIndex {
  /** When a wave last used it. */
  usedAt = 0;
  /** Over the tasks that were there before it. */
  #earlier: Iterator<TaskRecord> | undefined;
  readonly #fresh = new Set<TaskRecord>();
  /** Handlers whose name is not known yet, to be tried again by each wave. */
  readonly #nameless = new Set<TaskRecord>();
  readonly #byName = new Map<string, TaskRecord[]>();
  readonly #names = new Map<TaskRecord, readonly string[]>();

  constructor(
    tasks: Iterable<TaskRecord>,
    private readonly namesOf: (task: TaskRecord) => readonly string[] | undefined,
  ) {
    this.#earlier = tasks[Symbol.iterator]();
  }

  add(task: TaskRecord): void {
    this.#fresh.add(task);
  }

  remove(task: TaskRecord): void {
    if (this.#fresh.delete(task) || this.#nameless.delete(task)) return;
    for (const name of this.#names.get(task) ?? []) {
      const tasks = this.#byName.get(name) as TaskRecord[];
      // The oldest tends to end first, so this search is short.
      if (tasks.length > 1) tasks.splice(tasks.indexOf(task), 1);
      else this.#byName.delete(name);
    }
    this.#names.delete(task);
  }

  /** Indexes up to `count` new handlers, and returns whether there are more. */
  warm(count: number): boolean {
    let left = count;
    while (this.#earlier) {
      if (left-- === 0) return true;
      const { done, value: task } = this.#earlier.next();
      if (done) this.#earlier = undefined;
      else if (task.kind === 'handler' && !task.ended) this.#index(task);
    }
    for (const task of this.#fresh) {
      if (left-- === 0) return true;
      this.#index(task);
    }
    return false;
  }

  #index(task: TaskRecord): void {
    this.#fresh.delete(task);
    const names = this.namesOf(task);
    if (!names) this.#nameless.add(task);
    else this.#names.set(task, names);
    for (const name of names ?? []) {
      const alike = this.#byName.get(name);
      // A push to an empty array would make room for 17.
      if (alike) alike.push(task);
      else this.#byName.set(name, [task]);
    }
  }

  /** Brings it up to date, and gives the way to look up handlers, oldest first. */
  complete(): (name: string) => readonly TaskRecord[] {
    for (const task of this.#nameless) this.#fresh.add(task);
    this.#nameless.clear();
    this.warm(Infinity);
    return (name) => this.#byName.get(name) ?? [];
  }
}

import { excluding, type Few, including, membersOf } from './few.js';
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
  readonly #byName = new Map<string, Few<TaskRecord>>();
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
      const rest = excluding(this.#byName.get(name), task);
      if (rest) this.#byName.set(name, rest);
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
    for (const name of names ?? []) this.#byName.set(name, including(this.#byName.get(name), task));
  }

  /** Tries again those whose name was not known, and indexes all that are left. */
  complete(): void {
    for (const task of this.#nameless) this.#fresh.add(task);
    this.#nameless.clear();
    this.warm(Infinity);
  }

  /** Oldest first. */
  named(name: string): Iterable<TaskRecord> {
    return membersOf(this.#byName.get(name));
  }
}

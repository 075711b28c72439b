import { type Alias, CALLER_KEY, type CallTarget, type TaskEntry } from '../../protocol/entries.js';
import type { Report } from '../../protocol/messages.js';
import { getOrCreate } from '../../util/collections.js';

/** A call's handler, or the keys that a wave must name before that can be told, or nothing. */
export type Resolution =
  { handler: TaskEntry; inferredBy?: Alias['by'] | undefined } | { ask: string[] } | undefined;

/**
 * Finds each call's handler. The key of the connection is exact. Where a proxy or NAT has changed that,
 * aliases are tried in turn, among the handlers that no exact link claims.
 */
export class Links {
  /** The keys that the next wave must name to keep all this in view. */
  readonly wanted = new Set<string>();
  /** Some agent has not searched all its aliases, so none is known to be unique. */
  readonly unfinished: boolean;
  readonly #byKey = new Map<string, TaskEntry[]>();
  readonly #byAlias = new Map<string, TaskEntry[]>();
  readonly #callers = new Map<string, number>();
  readonly #taken = new Set<TaskEntry>();

  constructor(
    reports: readonly Report[],
    private readonly asked: ReadonlySet<string>,
  ) {
    this.unfinished = reports.some(({ waits }) => waits?.unfinished);
    for (const { waits } of reports) {
      for (const task of waits?.tasks ?? []) {
        if (task.serves !== undefined) getOrCreate(this.#byKey, task.serves, () => []).push(task);
        for (const alias of task.aliases ?? [])
          getOrCreate(this.#byAlias, alias, () => []).push(task);
      }
      for (const key of waits?.callers ?? [])
        this.#callers.set(key, (this.#callers.get(key) ?? 0) + 1);
    }
    for (const tasks of this.#byAlias.values()) tasks.sort((a, b) => a.startedAt - b.startedAt);
  }

  resolve({ key, aliases = [] }: CallTarget): Resolution {
    if (key !== undefined) {
      this.wanted.add(key);
      const [handler, rival] = this.#byKey.get(key) ?? [];
      // A key that two handlers claim names neither.
      if (handler) return rival ? undefined : { handler };
      if (!this.asked.has(key)) return { ask: [key] };
    }
    const ask = this.#unasked(aliases.flatMap((alias) => [alias.key, CALLER_KEY + alias.key]));
    if (ask.length > 0) return { ask };
    for (const alias of aliases) {
      const resolution = this.#byOne(alias);
      if (resolution) return resolution;
    }
    return undefined;
  }

  /** Returns the keys that the wave did not name. Only the others stay wanted: aliases are costly. */
  #unasked(keys: string[]): string[] {
    for (const key of keys) if (this.asked.has(key)) this.wanted.add(key);
    return keys.filter((key) => !this.asked.has(key));
  }

  /** Calls and handlers that share an alias are paired oldest first, so newcomers change no pair. */
  #byOne({ key, by, exact }: Alias): Resolution {
    const alike = this.#byAlias.get(key) ?? [];
    const claimKey = ({ serves }: TaskEntry): string[] =>
      serves === undefined ? [] : [CALLER_KEY + serves];
    for (const handler of alike) {
      if (this.#taken.has(handler)) continue;
      if (this.#unasked(claimKey(handler)).length > 0) return { ask: alike.flatMap(claimKey) };
      if (claimKey(handler).some((claim) => this.#callers.has(claim))) continue;
      this.#taken.add(handler);
      const unique = alike.length === 1 && this.#callers.get(CALLER_KEY + key) === 1;
      return { handler, inferredBy: exact && unique && !this.unfinished ? undefined : by };
    }
    return undefined;
  }
}

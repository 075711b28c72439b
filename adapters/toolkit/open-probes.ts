import { realClock } from '../../src/index.js';

/** The unanswered probes of one connection. Ask no more while one is overdue, or they pile up. */
export class OpenProbes {
  readonly #open = new Set<{ since: number }>();

  constructor(private readonly overdueMs: number) {}

  get overdue(): boolean {
    const [oldest] = this.#open;
    return oldest !== undefined && realClock.now() - oldest.since >= this.overdueMs;
  }

  async track<T>(ask: () => PromiseLike<T>): Promise<T> {
    const probe = { since: realClock.now() };
    this.#open.add(probe);
    try {
      return await ask();
    } finally {
      this.#open.delete(probe);
    }
  }
}

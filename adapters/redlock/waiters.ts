import { type AdapterKit, realClock, type Wait } from '../../src/index.js';
import type { Probe } from './probe.js';

/** A lock that is granted sooner than this costs Redis nothing extra. */
const FIRST_LOOK_MS = 50;
/** Keys expire and change hands with no event. */
const LOOK_AGAIN_MS = 250;

function expiry(ms: number): string {
  return ms === Infinity
    ? 'never expires'
    : `expires in ${(ms / 1000).toFixed(1)} s, unless it is extended`;
}

/** Keeps each slow request pointed at whoever has its keys. Requests for the same keys share a probe. */
export class LockWaiters {
  readonly #lines = new Map<string, Set<Wait>>();

  constructor(
    private readonly kit: AdapterKit,
    private readonly probe: Probe,
  ) {}

  /** Follows `wait` until the library's `attempt` settles, and returns a promise to use in its place. */
  watch<T>(wait: Wait, keys: unknown, attempt: PromiseLike<T>): Promise<T> {
    let line: Set<Wait> | undefined;
    const join = this.kit.guard(() => {
      line = this.#join(wait, [keys].flat().map(String));
    });
    const cancelTimer = this.kit.control(() => realClock.after(FIRST_LOOK_MS, join));
    return Promise.resolve(attempt).finally(() => {
      cancelTimer();
      if (line?.delete(wait)) wait.link(undefined);
    });
  }

  #join(wait: Wait, keys: string[]): Set<Wait> {
    const id = JSON.stringify(keys);
    const known = this.#lines.get(id);
    if (known) return known.add(wait);
    const line = new Set([wait]);
    this.#lines.set(id, line);
    void this.#follow(id, keys, line);
    return line;
  }

  async #follow(id: string, keys: string[], line: Set<Wait>): Promise<void> {
    let asked = 0;
    let shown = 0;
    const verify = async (): Promise<void> => {
      const turn = ++asked;
      const found = await this.probe.blockers(keys);
      if (turn < shown) return;
      shown = turn;
      const lock = {
        name: found.keys.join(', ') || 'lock',
        kind: 'lock',
        heldBy: found.heldBy,
        note: expiry(found.expiresInMs),
        verify,
      };
      for (const wait of line) wait.blockOn(lock);
    };
    while (line.size > 0 && !this.kit.closed) {
      await verify().catch(() => this.kit.warn('the redlock adapter could not follow a wait.'));
      await realClock.sleep(LOOK_AGAIN_MS);
      // A broken wait has ended, though the library goes on trying.
      for (const wait of line) if (wait.ended) line.delete(wait);
    }
    this.#lines.delete(id);
  }
}

import type { AdapterKit, Wait } from '../../src/index.js';
import { getOrCreate } from '../../src/util/collections.js';
import { LockPoller } from '../toolkit/lock-poller.js';
import type { Probe } from './probe.js';

function expiry(ms: number): string {
  return ms === Infinity
    ? 'never expires'
    : `expires in ${(ms / 1000).toFixed(1)} s, unless it is extended`;
}

/** Keeps each slow request pointed at whoever has its keys. Requests for the same keys share a probe. */
export class LockWaiters {
  readonly #pollers = new Map<string, LockPoller<Wait>>();

  constructor(
    private readonly kit: AdapterKit,
    private readonly probe: Probe,
  ) {}

  /** Follows `wait` until the library's `attempt` settles, and returns a promise to use in its place. */
  watch<T>(wait: Wait, keys: unknown, attempt: PromiseLike<T>): Promise<T> {
    let poller: LockPoller<Wait> | undefined;
    this.kit.guard(() => {
      const names = [keys].flat().map(String);
      const id = JSON.stringify(names);
      poller = getOrCreate(this.#pollers, id, () => this.#newPoller(id, names));
      poller.add(wait);
    })();
    return Promise.resolve(attempt).finally(() => poller?.delete(wait));
  }

  #newPoller(id: string, keys: string[]): LockPoller<Wait> {
    const poller: LockPoller<Wait> = new LockPoller<Wait>(this.kit, {
      firstLookMs: 50,
      pauseMs: [250, 250],
      read: async () => {
        const { keys: taken, heldBy, expiresInMs } = await this.probe.blockers(keys);
        const name = taken.join(', ') || 'lock';
        const note = expiry(expiresInMs);
        return (wait) => wait.blockOn({ name, kind: 'lock', note, heldBy, verify: poller.verify });
      },
      unblock: (wait) => wait.link(undefined),
      // A broken wait has ended, though the library goes on trying.
      hasEnded: (wait) => wait.ended,
      onIdle: () => this.#pollers.delete(id),
      warning: 'the redlock adapter could not follow a wait.',
    });
    return poller;
  }
}

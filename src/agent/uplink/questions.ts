import type { Answered, Ask } from '../../protocol/messages.js';
import type { Snapshot, SnapshotSettings } from '../../protocol/snapshot.js';
import { keepAlive } from '../../transport/system-clock.js';

/** Longer than any snapshot's waves and retries. */
const KEEP_ALIVE_MS = 5 * 60_000;

/** The snapshots that an agent has asked one coordinator for. */
export class Questions {
  readonly #open = new Map<number, (answer: Pick<Answered, 'snapshot' | 'error'>) => void>();
  #lastId = 0;

  constructor(private readonly send: (ask: Ask) => void) {}

  ask(settings: SnapshotSettings, signal: AbortSignal | undefined): Promise<Snapshot> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const id = ++this.#lastId;
      // The caller is waiting, and our socket alone would let the process exit.
      const release = keepAlive(KEEP_ALIVE_MS);
      const settle = (): void => {
        this.#open.delete(id);
        signal?.removeEventListener('abort', abort);
        release();
      };
      const abort = (): void => {
        settle();
        reject(signal?.reason);
      };
      signal?.addEventListener('abort', abort);
      this.#open.set(id, ({ snapshot, error }) => {
        settle();
        if (snapshot) resolve(snapshot);
        else reject(new Error(`agent.snapshot: ${error}`));
      });
      this.send({ type: 'ask', id, settings });
    });
  }

  answer(answered: Answered): void {
    this.#open.get(answered.id)?.(answered);
  }

  close(): void {
    for (const answer of [...this.#open.values()]) answer({ error: 'lost the coordinator' });
  }
}

import { type AdapterKit, realClock, type SharedLock, type Wait } from '../../src/index.js';
import { nameOf } from './library.js';
import type { WatchedQueue } from './queues.js';
import { findObstacles, listWorkers, queueKey, runKey } from './redis.js';
import type { Obstacle } from './scripts.js';

const SHORTEST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;

const DEAD_ENDS = {
  waiting: 'the queue has no worker',
  removed: 'the job was removed, and will never finish',
  failed: 'a child job has failed for good, so its parent will never run',
};

interface Waiter {
  id: string;
  /** The run that it is linked to. Linking again would count as a change. */
  run?: string | undefined;
}

/** Keeps the slow waits for one queue's jobs pointed at what is in their way. They share each reading. */
export class ResultLine {
  readonly #waiters = new Map<Wait, Waiter>();
  #cancelTimer: (() => void) | undefined;
  #pause = SHORTEST_PAUSE_MS;
  #polling = false;
  #asked = 0;
  #shown = 0;

  constructor(
    private readonly kit: AdapterKit,
    private readonly watched: WatchedQueue,
  ) {}

  add(wait: Wait, id: string): void {
    this.#waiters.set(wait, { id });
    if (this.#cancelTimer && this.#pause === SHORTEST_PAUSE_MS) return;
    this.#pause = SHORTEST_PAUSE_MS;
    if (!this.#polling) this.#schedule();
  }

  delete(wait: Wait): void {
    if (this.#waiters.delete(wait)) wait.link(undefined);
  }

  #schedule(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = realClock.after(this.#pause, () => void this.#poll());
  }

  async #poll(): Promise<void> {
    this.#cancelTimer = undefined;
    if (this.#waiters.size === 0 || this.kit.closed) return;
    this.#pause = Math.min(this.#pause * 2, LONGEST_PAUSE_MS);
    this.#polling = true;
    await this.#verify().catch(() => {
      for (const [wait, waiter] of this.#waiters) {
        waiter.run = undefined;
        wait.link(undefined);
      }
    });
    this.#polling = false;
    if (this.watched.users.size > 0) this.#schedule();
  }

  readonly #verify = async (): Promise<void> => {
    const turn = ++this.#asked;
    const client = this.watched.client();
    const waiters = [...this.#waiters];
    const ids = waiters.map(([, { id }]) => id);
    const obstacles = await findObstacles(client, this.watched.qualifiedName, ids);
    const inLine = obstacles.some(([state]) => state === 'waiting');
    const workersOf = inLine ? await listWorkers(client) : undefined;
    if (inLine && !workersOf) {
      this.kit.warn(
        'Redis refuses CLIENT LIST, so the bullmq adapter cannot tell when every worker is taken.',
      );
    }
    if (turn < this.#shown) return;
    this.#shown = turn;
    for (const [index, [wait, waiter]] of waiters.entries()) {
      if (!this.#waiters.has(wait)) continue;
      const obstacle = obstacles[index] as Obstacle;
      const run = obstacle[3] || undefined;
      const lock = this.#lockFor(obstacle, workersOf);
      if (lock) wait.blockOn(lock);
      else if (!run) wait.link(undefined);
      else if (run !== waiter.run) wait.link({ key: () => runKey(run) });
      waiter.run = run;
    }
  };

  #lockFor(
    [state, queue, depth]: Obstacle,
    workersOf?: (queue: string) => number,
  ): SharedLock | undefined {
    if (state === 'unknown' || state === 'active') return undefined;
    const { server, name: own } = this.watched;
    const key = queueKey(server, queue);
    // A lock has one `verify`, so the lines of two queues must never arrive at the same lock.
    const name = Number(depth) > 0 ? `${nameOf(queue)}, for a flow in ${own}` : own;
    const lock = { name, kind: 'queue', verify: this.#verify };
    if (state === 'waiting') {
      const consumers = workersOf?.(queue);
      if (consumers === undefined) return undefined;
      if (consumers > 0) return { ...lock, heldBy: [], servedBy: { key, consumers } };
    }
    // Nobody claims this key, so it is never part of a deadlock, and in time is reported as a stall.
    return { ...lock, heldBy: [`${key}:${state}`], note: DEAD_ENDS[state] };
  }
}

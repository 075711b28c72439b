import type { AdapterKit, SharedLock, Wait } from '../../src/index.js';
import { LockPoller } from '../toolkit/lock-poller.js';
import { nameOf } from './library.js';
import type { WatchedQueue } from './queues.js';
import { findObstacles, listWorkers, queueKey, runKey } from './redis.js';
import type { Obstacle } from './scripts.js';

const DEAD_ENDS = {
  waiting: 'the queue has no worker',
  removed: 'the job was removed, and will never finish',
  failed: 'a child job has failed for good, so its parent will never run',
};

export interface Waiter {
  wait: Wait;
  id: string;
  /** The run that it is linked to. Linking again would count as a change. */
  run?: string | undefined;
}

/** Makes the poller that finds what blocks the jobs of one queue whose results are awaited. */
export function resultPoller(kit: AdapterKit, watched: WatchedQueue): LockPoller<Waiter> {
  const poller: LockPoller<Waiter> = new LockPoller<Waiter>(kit, {
    firstLookMs: 50,
    pauseMs: [50, 1000],
    async read(waiters) {
      const client = watched.client();
      const ids = waiters.map(({ id }) => id);
      const obstacles = await findObstacles(client, watched.qualifiedName, ids);
      const queued = obstacles.some(([state]) => state === 'waiting');
      const workersOf = queued ? await listWorkers(client) : undefined;
      if (queued && !workersOf) {
        kit.warn(
          'Redis refuses CLIENT LIST, so the bullmq adapter cannot tell when every worker is taken.',
        );
      }
      return (waiter, index) => {
        const obstacle = obstacles[index] as Obstacle;
        const run = obstacle[3] || undefined;
        const lock = lockFor(watched, poller.verify, obstacle, workersOf);
        if (lock) waiter.wait.blockOn(lock);
        else if (!run) waiter.wait.link(undefined);
        else if (run !== waiter.run) waiter.wait.link({ key: () => runKey(run) });
        waiter.run = run;
      };
    },
    unblock(waiter) {
      waiter.run = undefined;
      waiter.wait.link(undefined);
    },
    hasEnded: () => watched.users.size === 0,
  });
  return poller;
}

function lockFor(
  { server, name: own }: WatchedQueue,
  verify: SharedLock['verify'],
  [state, queue, depth]: Obstacle,
  workersOf?: (queue: string) => number,
): SharedLock | undefined {
  if (state === 'unknown' || state === 'active') return undefined;
  const key = queueKey(server, queue);
  // A lock has one `verify`, so the pollers of two queues must give their locks different names.
  const name = Number(depth) > 0 ? `${nameOf(queue)}, for a flow in ${own}` : own;
  const lock = { name, kind: 'queue', verify };
  if (state === 'waiting') {
    const consumers = workersOf?.(queue);
    if (consumers === undefined) return undefined;
    if (consumers > 0) return { ...lock, heldBy: [], servedBy: { key, consumers } };
  }
  // No hold claims this key, so the wait is never in a deadlock, and is later reported as a stall.
  return { ...lock, heldBy: [`${key}:${state}`], note: DEAD_ENDS[state] };
}

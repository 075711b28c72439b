import { type AdapterKit, realClock, type SharedLock, type Wait } from '../../src/index.js';
import { getOrCreate } from '../../src/util/collections.js';
import { patch } from '../toolkit/around.js';
import { LockPoller } from '../toolkit/lock-poller.js';
import { backendOf, type Job, nameOf } from './library.js';
import type { Queues, QueueUse, WatchedQueue } from './queues.js';
import { findObstacles, identify, listWorkers, queueKey, runKey } from './redis.js';
import type { Obstacle } from './scripts.js';

/** A job that finishes sooner than this costs Redis nothing extra. */
const FIRST_LOOK_MS = 50;

const pollers = new WeakMap<WatchedQueue, LockPoller<Waiter>>();

const DEAD_ENDS = {
  waiting: 'the queue has no worker',
  removed: 'the job was removed, and will never finish',
  failed: 'a child job has failed for good, so its parent will never run',
};

interface Waiter {
  wait: Wait;
  id: string;
  /** The run that it is linked to. Linking again would count as a change. */
  run?: string | undefined;
}

/** Makes the poller that finds what blocks the jobs of one queue whose results are awaited. */
function resultPoller(kit: AdapterKit, watched: WatchedQueue): LockPoller<Waiter> {
  const poller: LockPoller<Waiter> = new LockPoller<Waiter>(kit, {
    firstLookMs: FIRST_LOOK_MS,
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

/** Finds the queue through the job's own connection if the object that made it is not instrumented. */
async function queueOf(
  queues: Queues,
  job: Job,
  own?: QueueUse,
): Promise<WatchedQueue | undefined> {
  if (own?.watched) return own.watched;
  const { qualifiedName } = job.queue;
  const client = await backendOf(job.queue).client;
  return client && queues.byKey.get(queueKey(await identify(client, qualifiedName), qualifiedName));
}

/** Gives a slow `wait` to its queue's poller. Returns a function that takes it back. */
function follow(
  kit: AdapterKit,
  wait: Wait,
  id: string,
  find: () => Promise<WatchedQueue | undefined>,
): () => void {
  const waiter = { wait, id };
  let poller: LockPoller<Waiter> | undefined;
  let cancelTimer: () => void;
  const look = (delay: number): void => {
    cancelTimer = realClock.after(delay, async () => {
      const watched = await find().catch(() => undefined);
      if (wait.ended || kit.closed) return;
      if (!watched) return look(Math.min(delay * 2, 5000));
      poller = getOrCreate(pollers, watched, () => resultPoller(kit, watched));
      poller.hurry();
      poller.add(waiter, 0);
    });
  };
  kit.control(() => look(FIRST_LOOK_MS));
  return () => {
    cancelTimer();
    poller?.delete(waiter);
  };
}

/** Jobs are made in many places, so the method is wrapped on their class, for watched queues alone. */
export function trackResults(kit: AdapterKit, queues: Queues, prototype: Job): void {
  patch(kit, prototype, 'waitUntilFinished', (original, _, self) => {
    const { own, use } = queues.useFor(self);
    const result: Promise<unknown> = original();
    if (!use) return result;
    const { channel, name } = use;
    const wait = channel.call({ label: () => `result of job ${self.name} in ${name}` });
    // The job is left as it is, and the library drops its listeners when the job finishes.
    const stop = follow(kit, wait, String(self.id), () => queueOf(queues, self, own));
    wait.onBreak(stop);
    return wait.track(Promise.resolve(result).finally(stop));
  });
}

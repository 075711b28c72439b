import { type AdapterKit, realClock, type Wait } from '../../src/index.js';
import { patch } from '../toolkit/around.js';
import type { LockPoller } from '../toolkit/lock-poller.js';
import { backendOf, type Job } from './library.js';
import type { Queues, QueueUse, WatchedQueue } from './queues.js';
import { identify, queueKey } from './redis.js';
import { resultPoller, type Waiter } from './result-poller.js';

/** A job that finishes sooner than this costs Redis nothing extra. */
const FIRST_LOOK_MS = 50;

const pollers = new WeakMap<WatchedQueue, LockPoller<Waiter>>();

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
      poller = pollers.get(watched) ?? resultPoller(kit, watched);
      pollers.set(watched, poller);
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
    const uses = queues.byName.get(self?.queue?.qualifiedName);
    const result: Promise<unknown> = original();
    const [first] = uses ?? [];
    if (!uses || !first) return result;
    const own = [...uses].find(({ owner }) => owner === self.queue);
    const { channel, name } = own ?? first;
    const wait = channel.call({ label: () => `result of job ${self.name} in ${name}` });
    // The job is left as it is, and the library drops its listeners when the job finishes.
    const stop = follow(kit, wait, String(self.id), () => queueOf(queues, self, own));
    wait.onBreak(stop);
    return wait.track(Promise.resolve(result).finally(stop));
  });
}

import { type AdapterKit, realClock, type Wait } from '../../src/index.js';
import { backendOf, type Job } from './library.js';
import type { Queues, Watch, WatchedQueue } from './queues.js';
import { identify, queueKey } from './redis.js';
import { ResultLine } from './result-line.js';

/** A job that finishes sooner than this costs Redis nothing extra. */
const FIRST_LOOK_MS = 50;

const lines = new WeakMap<WatchedQueue, ResultLine>();

/** A job may come from an object that was never instrumented, so its own connection says where it is. */
async function queueOf(queues: Queues, job: Job, own?: Watch): Promise<WatchedQueue | undefined> {
  if (own?.watched) return own.watched;
  const { qualifiedName } = job.queue;
  const client = await backendOf(job.queue).client;
  return client && queues.byKey.get(queueKey(await identify(client, qualifiedName), qualifiedName));
}

/** Hands `wait` to its queue's line once it has lasted, and returns the undo. */
function follow(
  kit: AdapterKit,
  wait: Wait,
  id: string,
  find: () => Promise<WatchedQueue | undefined>,
): () => void {
  let line: ResultLine | undefined;
  let cancelTimer: () => void;
  const look = (delay: number): void => {
    cancelTimer = realClock.after(delay, async () => {
      const watched = await find().catch(() => undefined);
      if (wait.ended || kit.closed) return;
      if (!watched) return look(Math.min(delay * 2, 5000));
      line = lines.get(watched) ?? new ResultLine(kit, watched);
      lines.set(watched, line);
      line.add(wait, id);
    });
  };
  kit.control(() => look(FIRST_LOOK_MS));
  return () => {
    cancelTimer();
    line?.delete(wait);
  };
}

/** Jobs are made in many places, so the method is wrapped on their class, for watched queues alone. */
export function trackResults(kit: AdapterKit, queues: Queues, prototype: Job): void {
  kit.patch(
    prototype,
    'waitUntilFinished',
    (original) =>
      function (this: Job, ...args: unknown[]): unknown {
        const watches = queues.byName.get(this?.queue?.qualifiedName);
        const result: Promise<unknown> = original.apply(this, args);
        const [first] = watches ?? [];
        if (!watches || !first) return result;
        const own = [...watches].find(({ owner }) => owner === this.queue);
        const { channel, name } = own ?? first;
        const wait = channel.call({ label: () => `result of job ${this.name} in ${name}` });
        // The job is left as it is, and the library drops its listeners when the job finishes.
        const stop = follow(kit, wait, String(this.id), () => queueOf(queues, this, own));
        wait.onBreak(stop);
        return wait.track(Promise.resolve(result).finally(stop));
      },
  );
}

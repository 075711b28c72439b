/** Every job that is sent or received is recorded here, and nowhere else. */

import type { Channel, Task } from '../../src/index.js';
import type { Job } from './library.js';
import type { Watch } from './queues.js';
import { runKey, sha1 } from './redis.js';

/**
 * Makes `adding` a pending wait, and records one message for each of `destinations`. The jobs have no
 * ids yet: those come with the result.
 */
export function sendJobs<T>(
  channel: Channel,
  label: () => string,
  destinations: readonly Watch[],
  adding: Promise<T>,
): Promise<T> {
  for (const { queue } of destinations) channel.send({ queue });
  return channel.call({ label }).track(adding);
}

/** Begins the task for one run of a job. `job` is unknown for a run that began before the adapter. */
export function receiveJob(watch: Watch, job: Job | undefined, token: string): Task {
  const finishedBefore = job?.finishedOn;
  return watch.channel.receive({
    queue: watch.queue,
    name: () => (job ? `job ${job.name} in ${watch.name}` : `an earlier job in ${watch.name}`),
    key: () => runKey(sha1(token)),
    answered: () => job?.finishedOn !== finishedBefore,
  });
}

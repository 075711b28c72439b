/** Every job that is sent or received is recorded here, and nowhere else. */

import type { Channel, Task } from '../../src/index.js';
import type { Job } from './library.js';
import type { QueueUse } from './queues.js';
import { deliveryId, runKey, sha1 } from './redis.js';

export interface Outgoing {
  use: QueueUse;
  data: unknown;
  /** Absent where the call does not say which job it sends. */
  name?: string | undefined;
  opts?: Job['opts'] | undefined;
}

interface FlowNode {
  job: Job;
  children?: FlowNode[];
}

/** Serialises the data as Redis holds it, so that `capture` sees the same in every process. */
function bodyOf(data: unknown): () => string {
  return () => JSON.stringify(data === undefined ? {} : data);
}

/**
 * Sends and receipts are counted by virtual time, so a job has a time only if one send leads to
 * exactly one receipt. Redis may silently ignore an add that has an id or is deduplicated, and one
 * add of a repeating job has many runs.
 */
function timeOf({ use, name, data, opts }: Outgoing): number | undefined {
  if (!use.timeOf || name === undefined) return undefined;
  if (opts?.jobId || opts?.deduplication || opts?.debounce || opts?.repeat) return undefined;
  let copy: unknown;
  return use.timeOf({
    name,
    get data(): unknown {
      copy ??= JSON.parse(bodyOf(data)());
      return copy;
    },
  });
}

/** Only a first run has a time. A later one may follow a stall or `retryJobs`, which record none. */
function timeOfRun(use: QueueUse, job: Job | undefined): number | undefined {
  if (job?.attemptsStarted !== 1 || job.stalledCounter || job.repeatJobKey) return undefined;
  return timeOf({ use, name: job.name, data: job.data, opts: job.opts });
}

/** The jobs in the result of any `add` or `addBulk`, parents before their children. */
function jobsIn(result: unknown): Job[] {
  if (Array.isArray(result)) return result.flatMap(jobsIn);
  if (!result) return [];
  const { job, children } = result as FlowNode;
  return job ? [job, ...jobsIn(children)] : [result as Job];
}

/** There is no id if the application chose the timestamp and Redis may have ignored the add. */
function firstDeliveryOf(job: Job | undefined): string | undefined {
  if (job?.id === undefined) return undefined;
  const { timestamp, jobId, deduplication, debounce } = job.opts;
  if (timestamp && (jobId || deduplication || debounce)) return undefined;
  return deliveryId(job.id, job.timestamp, 1);
}

/**
 * Makes `adding` a pending wait, and records one message for each of `outgoing`. Their ids come with
 * the result. If it rejects, Redis may still have the jobs, so the messages remain, without ids.
 */
export function sendJobs<T>(
  channel: Channel,
  label: () => string,
  outgoing: readonly Outgoing[],
  adding: Promise<T>,
): Promise<T> {
  let result: unknown;
  let jobs: Job[] | undefined;
  const sends = outgoing.map((each, index) =>
    channel.send({
      queue: each.use.queue,
      unconfirmed: true,
      time: timeOf(each),
      body: bodyOf(each.data),
      id: () => {
        if (result) jobs ??= jobsIn(result);
        return jobs?.length === outgoing.length ? firstDeliveryOf(jobs[index]) : undefined;
      },
    }),
  );
  const settle = (accepted: boolean, value?: unknown): void => {
    result = value;
    for (const sent of sends) sent.settle(accepted);
  };
  adding.then(
    (value) => settle(true, value),
    () => settle(false),
  );
  return channel.call({ label }).track(adding);
}

/**
 * Records that `job` goes back to its queue. Call the result once Redis has answered, with whether
 * the job did go back. Pass undefined if that, or the number of its next run, is not known.
 */
export function resendJob(use: QueueUse, job: Job): (moved: boolean | undefined) => void {
  const attempt = job.attemptsStarted + 1;
  let known = false;
  const sent = use.channel.send({
    queue: use.queue,
    unconfirmed: true,
    body: bodyOf(job.data),
    id: () => (known ? deliveryId(job.id, job.timestamp, attempt) : undefined),
  });
  return (moved) => {
    known = moved !== undefined;
    sent.settle(moved === true);
  };
}

/** Begins the task for one run of a job. `job` is unknown for a run that began before the adapter. */
export function receiveJob(use: QueueUse, job: Job | undefined, token: string): Task {
  const finishedBefore = job?.finishedOn;
  return use.channel.receive({
    queue: use.queue,
    name: () => (job ? `job ${job.name} in ${use.name}` : `an earlier job in ${use.name}`),
    time: timeOfRun(use, job),
    key: () => runKey(sha1(token)),
    answered: () => job?.finishedOn !== finishedBefore,
    // A stalled job has no id, because no send matches this run and the last may still be going.
    id: () =>
      job?.attemptsStarted && !job.stalledCounter
        ? deliveryId(job.id, job.timestamp, job.attemptsStarted)
        : undefined,
    body: job && bodyOf(job.data),
  });
}

import type { AdapterKit, Resource, Task } from '../../src/index.js';
import { patch } from '../toolkit/around.js';
import { backendOf, type Client, type Job, type Worker } from './library.js';
import { receiveJob } from './messages.js';
import { onClosing } from './producers.js';
import type { QueueUse } from './queues.js';

export function installWorker(
  kit: AdapterKit,
  worker: Worker,
  use: QueueUse,
  slots: Resource,
): void {
  const begin = (job: Job | undefined, token: string): Task => {
    const task = receiveJob(use, job, token);
    task.hold(slots);
    return task;
  };
  adoptEarlierJobs(kit, worker, begin);
  trackJobs(kit, worker, begin);
  offerSlots(kit, worker, use, slots);
  patch(kit, worker, 'getNextJob', (getNextJob) => {
    use.manual = true;
    return getNextJob();
  });
  // A closing worker still finishes its jobs, and its queue is watched until it has.
  const close = kit.guard(() => use.close());
  worker.once('closed', close);
  kit.onClose(() => {
    worker.off('closed', close);
    close();
  });
}

type Begin = (job: Job | undefined, token: string) => Task;

/** `processJob` spans the processor and the move that follows; `callProcessJob` is the processor alone. */
function trackJobs(kit: AdapterKit, worker: Worker, begin: Begin): void {
  const tasks = new WeakMap<Job, Task>();
  patch(kit, worker, 'processJob', async (processJob, args) => {
    const [job, token] = args as [Job | undefined, string];
    if (!job) return processJob();
    const task = begin(job, token);
    tasks.set(job, task);
    try {
      // The worker's loop runs in the context of whoever built the worker.
      return await kit.outside(processJob);
    } finally {
      tasks.delete(job);
      task.end();
    }
  });
  patch(kit, worker, 'callProcessJob', (call, args) => {
    const task = tasks.get(args[0] as Job);
    return task ? task.run(call) : call();
  });
}

/** Gives each job that is already running a task, which holds its slot but has no known waits. */
function adoptEarlierJobs(kit: AdapterKit, worker: Worker, begin: Begin): void {
  const running = [...(worker.lockManager?.trackedJobs?.values() ?? [])];
  if (running.length === 0 || !worker.handleCompleted || !worker.handleFailed) return;
  const tasks = new Map(running.map(({ token }) => [token, begin(undefined, token)]));
  for (const method of ['handleCompleted', 'handleFailed'] as const) {
    patch(kit, worker, method, (move, args) => {
      const token = args[2] as string;
      const task = tasks.get(token);
      const moving = move();
      tasks.delete(token);
      return task ? Promise.resolve(moving).finally(() => task.end()) : moving;
    });
  }
}

/**
 * Offers the worker's slots only while its blocking connection is up, because Redis counts workers by
 * that connection. Otherwise these slots could be mistaken for those of another, free worker.
 */
function offerSlots(kit: AdapterKit, worker: Worker, use: QueueUse, slots: Resource): void {
  const connection = backendOf(worker).blockingConnection;
  if (!connection) return;
  let stopped = false;
  const offer = kit.guard((client?: Client) => {
    use.consume(!stopped && client?.status === 'ready' ? slots : undefined);
  });
  const withdraw = (): void => offer();
  const look = (): void => void connection.client.then(offer, withdraw);
  connection.on('ready', look).on('close', withdraw);
  look();
  const stop = (): void => {
    stopped = true;
    connection.off('ready', look).off('close', withdraw);
    withdraw();
  };
  onClosing(kit, worker, stop, patch);
}

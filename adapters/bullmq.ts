import type { AdapterOptions, Agent, AnyFunction } from '../src/index.js';
import type { Producer, Queue, Target, TimedJob, TimeOf, Worker } from './bullmq/library.js';
import { trackMoves } from './bullmq/moves.js';
import { installFlowProducer, installQueue } from './bullmq/producers.js';
import { Queues, QueueUse } from './bullmq/queues.js';
import { trackResults } from './bullmq/results.js';
import { installWorker } from './bullmq/workers.js';
import { checkAdapterArguments, hasMethods } from './toolkit/arguments.js';
import { defineAdapter } from './toolkit/define.js';
import { readTime } from './toolkit/message-time.js';

const CHANNEL = { name: 'bullmq', delivery: 'queued' } as const;

interface Closable {
  close: AnyFunction;
  waitUntilReady: AnyFunction;
}

export interface BullmqOptions extends AdapterOptions {
  /** Reads the virtual time that a job already carries. Give the same to producers and workers. */
  time?: ((job: TimedJob) => number | undefined) | undefined;
}

/**
 * Tracks a BullMQ Queue, Worker or FlowProducer, in place. A worker may already be running.
 *
 * @example
 * const queue = instrumentBullmq(agent, new Queue('mail', { connection }));
 * instrumentBullmq(agent, new Worker('mail', (job) => deliver(job.data), { connection }));
 * await queue.add('welcome', { user: 7 });
 */
export const instrumentBullmq = defineAdapter<Closable, BullmqOptions>({
  name: 'bullmq',
  versions: '^5 || ^6',
  hook: [
    {
      required: ['queue', 'worker', 'flow-producer'].map(
        (file) => `bullmq/dist/cjs/classes/${file}.js`,
      ),
      exports: ['Queue', 'Worker', 'FlowProducer'],
      seams: ['add', 'addBulk', 'upsertJobScheduler', 'retryJobs'],
      ownNames: true,
    },
  ],
  checkArguments: (caller, agent, options) =>
    checkAdapterArguments(caller, agent, options).optional('callback', options, 'time'),
  expects: 'a Queue, Worker or FlowProducer from bullmq 5 or 6',
  accepts: (target) =>
    hasMethods(target, 'close', 'Job') &&
    (isWorker(target) || isQueue(target) || isFlowProducer(target)),
  install,
});

function install(agent: Agent, target: object, { name, relevant, time }: BullmqOptions): void {
  const object = target as Target;
  const queues = agent.adapt('bullmq', agent, (kit) => new Queues(kit, agent.channel(CHANNEL)));
  const { prototype } = object.Job;
  agent.adapt('bullmq', prototype, (kit) => {
    trackResults(kit, queues, prototype);
    trackMoves(kit, queues, prototype);
  });
  agent.adapt('bullmq', target, (kit) => {
    if (object.closing) return;
    const channel = relevant ? agent.channel({ ...CHANNEL, relevant }) : queues.channel;
    const timeOf: TimeOf | undefined =
      time && ((job): number | undefined => readTime(kit, 'bullmq', time, job));
    const useOf = (queue: string, label?: string): QueueUse =>
      new QueueUse(queues, channel, object, queue, timeOf, label);
    if (isWorker(object)) {
      const use = useOf(object.qualifiedName, name);
      const capacity = (): number => object.concurrency ?? object.opts.concurrency;
      const slots = agent.resource({ name: use.name, kind: 'worker', capacity, relevant });
      installWorker(kit, object, use, slots);
    } else if (isQueue(object)) {
      installQueue(kit, object, useOf(object.qualifiedName, name));
    } else {
      installFlowProducer(kit, object as Producer, channel, (queue) => useOf(queue));
    }
  });
}

function isWorker(target: object): target is Worker {
  return hasMethods(target, 'processJob', 'callProcessJob');
}

function isQueue(target: object): target is Queue {
  return hasMethods(target, 'add', 'addBulk', 'getJobCounts');
}

function isFlowProducer(target: object): boolean {
  return hasMethods(target, 'add', 'addBulk', 'getFlow');
}

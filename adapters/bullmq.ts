import type { AdapterOptions, Agent, AnyFunction } from '../src/index.js';
import type { Producer, Queue, Target, TimedJob, TimeOf, Worker } from './bullmq/library.js';
import { trackMoves } from './bullmq/moves.js';
import { installFlowProducer, installQueue } from './bullmq/producers.js';
import { Queues, QueueUse } from './bullmq/queues.js';
import { trackResults } from './bullmq/results.js';
import { installWorker } from './bullmq/workers.js';
import { checkAdapterArguments, expectArgument, hasMethods } from './toolkit/arguments.js';
import { readTime } from './toolkit/message-time.js';

const CHANNEL = { name: 'bullmq', delivery: 'queued' } as const;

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
export function instrumentBullmq<T extends { close: AnyFunction; waitUntilReady: AnyFunction }>(
  agent: Agent,
  target: T,
  options: BullmqOptions = {},
): T {
  checkAdapterArguments('instrumentBullmq', agent, options);
  const { time } = options;
  expectArgument(
    time === undefined || typeof time === 'function',
    'instrumentBullmq',
    'time to be a function',
    time,
  );
  const object = target as unknown as Target;
  expectArgument(
    hasMethods(object, 'close', 'Job') &&
      (isWorker(object) || isQueue(object) || isFlowProducer(object)),
    'instrumentBullmq',
    'a Queue, Worker or FlowProducer from bullmq 5 or 6',
    target,
  );
  const queues = agent.adapt('bullmq', agent, (kit) => new Queues(kit, agent.channel(CHANNEL)));
  const { prototype } = object.Job;
  agent.adapt('bullmq', prototype, (kit) => {
    trackResults(kit, queues, prototype);
    trackMoves(kit, queues, prototype);
  });
  agent.adapt('bullmq', target, (kit) => {
    if (object.closing) return;
    const { name, relevant } = options;
    const channel = relevant ? agent.channel({ ...CHANNEL, relevant }) : queues.channel;
    const timeOf: TimeOf | undefined =
      time && ((job): number | undefined => readTime(kit, 'bullmq', time, job));
    if (isWorker(object)) {
      const watch = new QueueUse(queues, channel, object, object.qualifiedName, timeOf, name);
      const capacity = (): number => object.concurrency ?? object.opts.concurrency;
      const slots = agent.resource({ name: watch.name, kind: 'worker', capacity, relevant });
      installWorker(kit, object, watch, slots);
    } else if (isQueue(object)) {
      installQueue(
        kit,
        object,
        new QueueUse(queues, channel, object, object.qualifiedName, timeOf, name),
      );
    } else {
      installFlowProducer(
        kit,
        object as Producer,
        channel,
        (queue) => new QueueUse(queues, channel, object, queue, timeOf),
      );
    }
  });
  return target;
}

function isWorker(target: Target): target is Worker {
  return hasMethods(target, 'processJob', 'callProcessJob');
}

function isQueue(target: Target): target is Queue {
  return hasMethods(target, 'add', 'addBulk', 'getJobCounts');
}

function isFlowProducer(target: Target): boolean {
  return hasMethods(target, 'add', 'addBulk', 'getFlow');
}

import { hash, randomUUID } from 'node:crypto';
import { type QueueCounts, type QueueListing, realClock } from '../../src/index.js';
import { getOrCreate } from '../../src/util/collections.js';
import { OpenProbes } from '../toolkit/open-probes.js';
import { type Client, nameOf } from './library.js';
import {
  COUNT,
  COUNTED,
  IDENTIFY,
  LIST,
  type Listed,
  OBSTACLES,
  type Obstacle,
} from './scripts.js';

const OVERDUE_MS = 1000;
const IDS_PER_SCRIPT = 200;

const openProbes = new WeakMap<Client, OpenProbes>();
const anonymous = new WeakMap<Client, string>();

export function sha1(text: string): string {
  return hash('sha1', text);
}

/** `server` is what `identify` gave. The digest keeps a long name within the size of a key. */
export function queueKey(server: string, queue: string): string {
  return `bullmq:${sha1(`${server}/${queue}`)}`;
}

/** The lock token distinguishes this run from an earlier one that lost the job but still runs. */
export function runKey(tokenSha1: string): string {
  return `bullmq:run:${tokenSha1}`;
}

/** The timestamp distinguishes a job from another of the same id, and from an ignored add. */
export function deliveryId(id: string | undefined, timestamp: number, attempt: number): string {
  return sha1(`${id}/${timestamp}/${attempt}`);
}

async function ask<T>(client: Client, send: () => Promise<unknown>): Promise<T> {
  if (client.status !== 'ready') throw new Error('Redis is not connected');
  const open = getOrCreate(openProbes, client, () => new OpenProbes(OVERDUE_MS));
  if (open.overdue) throw new Error('Redis does not answer');
  return (await open.track(send)) as T;
}

function run<T>(
  client: Client,
  script: string,
  queue: string,
  ...args: (string | number)[]
): Promise<T> {
  return ask(client, () => client.eval(script, 1, `${queue}:meta`, queue, ...args));
}

function databaseOf(client: Client): number {
  return Number(client.condition?.select ?? client.options?.db ?? 0);
}

/** Names the server and database of a queue. A server that gives no id gets a random one. */
export async function identify(client: Client, queue: string): Promise<string> {
  const id = await run<string>(client, IDENTIFY, queue);
  return `${id || getOrCreate(anonymous, client, randomUUID)}/${databaseOf(client)}`;
}

export async function countJobs(client: Client, queue: string): Promise<QueueCounts> {
  const counts = (await run<unknown[]>(client, COUNT, queue)).map(Number);
  const parts = counts.flatMap((count, index) => (count > 0 ? `${count} ${COUNTED[index]}` : []));
  return {
    pending: counts.reduce((sum, count) => sum + count),
    detail: parts.join(', ') || undefined,
  };
}

export async function listJobs(client: Client, queue: string): Promise<QueueListing> {
  const [jobs, workersOf] = await Promise.all([
    run<Listed>(client, LIST, queue),
    listWorkers(client),
  ]);
  if (typeof jobs === 'string') throw new Error(jobs);
  if (!workersOf) throw new Error('Redis refuses CLIENT LIST');
  return {
    messages: jobs.map(([id, timestamp, attempt, body]) => ({
      id: deliveryId(id, Number(timestamp), Number(attempt)),
      body,
    })),
    consumers: workersOf(queue),
  };
}

export async function findObstacles(
  client: Client,
  queue: string,
  ids: string[],
): Promise<Obstacle[]> {
  const found: Obstacle[] = [];
  for (let at = 0; at < ids.length; at += IDS_PER_SCRIPT) {
    const batch = ids.slice(at, at + IDS_PER_SCRIPT);
    found.push(...(await run<Obstacle[]>(client, OBSTACLES, queue, realClock.wall(), ...batch)));
  }
  return found;
}

/**
 * Reads the server's clients once, and returns a way to count a queue's workers among them. Unlike
 * `getWorkers`, it leaves out those of other databases. Gives undefined if the server refuses.
 */
export async function listWorkers(
  client: Client,
): Promise<((queue: string) => number) | undefined> {
  const nodes = client.isCluster ? client.nodes('master') : [client];
  let lists: unknown[];
  try {
    lists = await ask(client, () => Promise.all(nodes.map((node) => node.client('LIST'))));
  } catch (error) {
    if ((error as Error).name === 'ReplyError') return undefined;
    throw error;
  }
  const database = String(databaseOf(client));
  const names = lists
    .flatMap((list) => String(list).split('\n'))
    .filter((line) => / db=(\d+)/.exec(line)?.[1] === database)
    .map((line) => / name=(\S*)/.exec(line)?.[1] ?? '');
  return (queue) => {
    const name = nameOf(queue);
    const own = queue.slice(0, -name.length) + Buffer.from(name).toString('base64');
    return names.filter((each) => each === own || each.startsWith(`${own}:w:`)).length;
  };
}

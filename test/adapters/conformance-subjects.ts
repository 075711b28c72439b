// Every adapter that is not for HTTP, as the checks of harmlessness see it.
import { createRequire } from 'node:module';
import { Mutex, Semaphore } from 'async-mutex';
import { createPool } from 'generic-pool';
import { Redis } from 'ioredis';
import knex from 'knex';
import pLimit from 'p-limit';
import pLimit3 from 'p-limit3';
import PQueue from 'p-queue';
import pg from 'pg';
import type { Agent } from 'stillpoint';
import { instrumentAmqplib } from 'stillpoint/amqplib';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { instrumentBullmq } from 'stillpoint/bullmq';
import { instrumentGenericPool } from 'stillpoint/generic-pool';
import { instrumentKnex } from 'stillpoint/knex';
import { instrumentPLimit } from 'stillpoint/p-limit';
import { instrumentPQueue } from 'stillpoint/p-queue';
import { instrumentPg } from 'stillpoint/pg';
import { instrumentRedlock } from 'stillpoint/redlock';
import { instrumentTransactions } from 'stillpoint/transactions';
import { describe, onTestFinished } from 'vitest';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { ORMS } from './transactions-orms.js';

const require = createRequire(import.meta.url);

/** A library's object, made for one test and not instrumented yet. */
export interface Specimen {
  /** The object that has the subject's `methods`. */
  target: any;
  instrument(agent: Agent): unknown;
  /** One operation, which runs `fn` while it holds its slot or handles its message. */
  operate(fn: () => unknown): PromiseLike<unknown>;
}

export interface Subject {
  title: string;
  server?: keyof typeof SERVERS;
  /** The methods that an application calls, overrides and stubs. */
  methods: string[];
  /** Why it has none that a class declares. */
  classless?: string;
  create(): Specimen | Promise<Specimen>;
}

function inPlace<T>(
  target: T,
  instrument: (agent: Agent, target: T) => unknown,
  operate: (target: T, fn: () => unknown) => PromiseLike<unknown>,
): Specimen {
  return {
    target,
    instrument: (agent) => instrument(agent, target),
    operate: (fn) => operate(target, fn),
  };
}

const limiter = (title: string, make: any): Subject => ({
  title,
  methods: [],
  classless: 'a limiter is a closure',
  create() {
    const specimen: Specimen = {
      target: make(1),
      instrument: (agent) => (specimen.target = instrumentPLimit(agent, specimen.target)),
      operate: (fn) => specimen.target(fn),
    };
    return specimen;
  },
});

const queue = (title: string, Queue: typeof PQueue): Subject => ({
  title,
  methods: ['add', 'clear'],
  create: () => inPlace(new Queue({ concurrency: 1 }), instrumentPQueue, (q, fn) => q.add(fn)),
});

const redlock = (title: string, Redlock: any, methods: string[]): Subject => ({
  title,
  server: 'redis',
  methods,
  create() {
    const client = new Redis(SERVERS.redis, { keyPrefix: `${uniqueName('redlock')}:` });
    onTestFinished(async () => {
      await client.del('0', '1');
      await client.quit();
    });
    const locks = new Redlock([client], { retryCount: 2000, retryDelay: 5, retryJitter: 1 });
    let turn = 0;
    return inPlace(locks, instrumentRedlock, async (_, fn) => {
      // With one key, each operation of a chain would sit out a retry's delay.
      const lock = await locks.acquire([String(turn++ % 2)], 20_000);
      await fn();
      await locks.release(lock);
    });
  },
});

/** Pairs each message with the callback that its operation was given. */
function callbacks() {
  const waiting = new Map<number, () => unknown>();
  let last = 0;
  return {
    send: (fn: () => unknown, send: (id: number) => unknown) =>
      new Promise((resolve) => {
        waiting.set(++last, async () => resolve(await fn()));
        send(last);
      }),
    handle(id: number) {
      const fn = waiting.get(id)!;
      waiting.delete(id);
      return fn();
    },
  };
}

const bullmq = (title: string, { Queue, Worker }: any): Subject => ({
  title,
  server: 'redis',
  methods: ['add', 'addBulk'],
  async create() {
    const options = { prefix: uniqueName('bullmq'), connection: { url: SERVERS.redis } };
    const jobs = callbacks();
    const target = new Queue('jobs', options);
    const worker = new Worker('jobs', async (job: any) => jobs.handle(job.data), options);
    onTestFinished(async () => {
      await worker.close();
      await target.obliterate({ force: true });
      await target.close();
    });
    await Promise.all([target.waitUntilReady(), worker.waitUntilReady()]);
    return {
      target,
      instrument: (agent) => [target, worker].map((each) => instrumentBullmq(agent, each)),
      operate: (fn) => jobs.send(fn, (id) => target.add('job', id, { removeOnComplete: true })),
    };
  },
});

const amqplib = (library: string): Subject => ({
  title: library,
  server: 'rabbitmq',
  methods: ['publish', 'sendToQueue', 'consume', 'ack'],
  async create() {
    const connection = await require(library).connect(SERVERS.rabbitmq, { noDelay: true });
    onTestFinished(() => connection.close());
    const target = await connection.createChannel();
    const messages = callbacks();
    let consuming: Promise<string> | undefined;
    async function consume() {
      const { queue } = await target.assertQueue('', { exclusive: true });
      await target.consume(queue, async (message: any) => {
        target.ack(message);
        await messages.handle(Number(message.content));
      });
      return queue;
    }
    return {
      target,
      instrument: (agent) => instrumentAmqplib(agent, connection),
      async operate(fn) {
        consuming ??= consume();
        const queue = await consuming;
        return messages.send(fn, (id) => target.sendToQueue(queue, Buffer.from(String(id))));
      },
    };
  },
});

const orm = (title: string): Subject => ({
  title,
  server: 'postgres',
  methods: title === 'Prisma' ? [] : ['transaction'],
  classless: title === 'Prisma' ? 'a client is a proxy, whose prototype cannot be set' : undefined,
  create() {
    const { target, owner, start, transaction, query, close } = ORMS[title]!(1);
    let started: Promise<unknown> | undefined;
    onTestFinished(async () => void (started && (await close())));
    return {
      target: owner,
      instrument: (agent) => instrumentTransactions(agent, target),
      async operate(fn) {
        started ??= start?.() ?? Promise.resolve();
        await started;
        return transaction(async (tx) => [await query('select 1', tx), await fn()]);
      },
    };
  },
});

const lockMethods = ['acquire', 'runExclusive', 'release', 'waitForUnlock'];
const factory = { create: async () => ({}), destroy: async () => {} };
const connectionString = SERVERS.postgres;

const SUBJECTS: Subject[] = [
  {
    title: 'Mutex',
    methods: lockMethods,
    create: () => inPlace(new Mutex(), instrumentAsyncMutex, (lock, fn) => lock.runExclusive(fn)),
  },
  {
    title: 'Semaphore, by hand',
    methods: [...lockMethods, 'setValue'],
    create: () =>
      inPlace(new Semaphore(1), instrumentAsyncMutex, async (lock, fn) => {
        const [, release] = await lock.acquire();
        await fn();
        release();
      }),
  },
  limiter('p-limit 7', pLimit),
  limiter('p-limit 3', pLimit3),
  queue('p-queue 9', PQueue),
  queue('p-queue 6', require('p-queue6').default),
  {
    title: 'generic-pool',
    methods: ['use', 'acquire', 'release', 'destroy'],
    create: () =>
      inPlace(createPool(factory), instrumentGenericPool, (pool, fn) => pool.use(async () => fn())),
  },
  {
    title: 'pg.Pool',
    server: 'postgres',
    methods: ['connect', 'query'],
    create() {
      const pool = new pg.Pool({ connectionString, max: 1 });
      onTestFinished(() => pool.end());
      return inPlace(
        pool,
        instrumentPg,
        (_, fn) => new Promise((resolve) => pool.query('select 1', () => resolve(fn()))),
      );
    },
  },
  {
    title: 'pg.Client',
    server: 'postgres',
    methods: ['query'],
    async create() {
      const client = new pg.Client({ connectionString });
      await client.connect();
      onTestFinished(() => client.end());
      return inPlace(client, instrumentPg, (_, fn) => client.query('select 1').then(fn));
    },
  },
  {
    title: 'knex',
    server: 'postgres',
    methods: [],
    classless: 'an instance is a function with methods of its own',
    create() {
      const db = knex({ client: 'pg', connection: connectionString, pool: { min: 0, max: 1 } });
      onTestFinished(() => db.destroy());
      return inPlace(db, instrumentKnex, (_, fn) => db.transaction(async () => void (await fn())));
    },
  },
  ...['Sequelize', 'TypeORM', 'Drizzle', 'Prisma'].map(orm),
  redlock('redlock 4', require('redlock'), ['acquire', 'release', 'unlock', 'extend']),
  redlock('redlock 5', require('redlock5').default, ['acquire', 'using', 'release', 'extend']),
  bullmq('BullMQ 6', require('bullmq')),
  bullmq('BullMQ 5', require('bullmq5')),
  amqplib('amqplib'),
  amqplib('amqplib0'),
];

/** Declares `tests` for each subject whose server is there. */
export async function forEachSubject(tests: (subject: Subject) => void) {
  for (const subject of SUBJECTS) {
    const suite = subject.server ? await needs(subject.server) : describe;
    suite(subject.title, () => tests(subject));
  }
}

/** Each adapter's file, and the function that it exports. */
export const ADAPTERS = {
  amqplib: 'instrumentAmqplib',
  'async-mutex': 'instrumentAsyncMutex',
  axios: 'instrumentAxios',
  bullmq: 'instrumentBullmq',
  express: 'instrumentExpress',
  fetch: 'instrumentFetch',
  'generic-pool': 'instrumentGenericPool',
  http: 'instrumentHttp',
  knex: 'instrumentKnex',
  'p-limit': 'instrumentPLimit',
  'p-queue': 'instrumentPQueue',
  pg: 'instrumentPg',
  redlock: 'instrumentRedlock',
  transactions: 'instrumentTransactions',
} as const;

export type AdapterName = keyof typeof ADAPTERS;

/**
 * Where a library makes the objects that its adapter takes. An inner CommonJS file is the best place:
 * it is reached by `require` even from an ES module, so it needs no loader hook.
 */
export interface Library {
  name: string;
  adapter: AdapterName;
  /** Files as `require` meets them. A package's name stands for its main file. */
  required: string[];
  /** Files that an `import` can reach without any `require`. */
  imported?: string[];
  /** `default` is also a `module.exports` that is a function. */
  exports: string[];
  /** The methods that its adapter intercepts. Their seams are opened at load, before a test can stub them. */
  methods?: string[];
  /** What the export is. By default, a class or function that makes a target. */
  shape?: 'target' | 'async factory' | 'class factory';
  /** The adapter has better names than a line of source, such as the queue's own. */
  ownNames?: boolean;
  /** Those that other code makes are watched through their owner, or are our own probes. */
  applicationOnly?: boolean;
  /** The package that makes this ORM's pools later on. The ORM's adapter watches and names them. */
  poolMaker?: string;
}

export const LIBRARIES: readonly Library[] = [
  {
    name: 'amqplib',
    adapter: 'amqplib',
    required: ['amqplib'],
    imported: ['amqplib/channel_api.js'],
    exports: ['connect'],
    shape: 'async factory',
    ownNames: true,
  },
  {
    name: 'async-mutex',
    adapter: 'async-mutex',
    required: ['async-mutex/lib/Mutex.js', 'async-mutex/lib/Semaphore.js'],
    imported: ['async-mutex/index.mjs'],
    exports: ['default', 'Mutex', 'Semaphore'],
    methods: ['acquire', 'runExclusive', 'release', 'waitForUnlock', 'setValue'],
  },
  {
    name: 'axios',
    adapter: 'axios',
    required: ['axios', 'axios/dist/node/axios.cjs'],
    imported: ['axios/index.js'],
    exports: ['default'],
    shape: 'target',
    ownNames: true,
  },
  {
    name: 'bullmq',
    adapter: 'bullmq',
    required: ['queue', 'worker', 'flow-producer'].map(
      (file) => `bullmq/dist/cjs/classes/${file}.js`,
    ),
    exports: ['Queue', 'Worker', 'FlowProducer'],
    methods: ['add', 'addBulk', 'upsertJobScheduler', 'retryJobs'],
    ownNames: true,
  },
  {
    name: 'express',
    adapter: 'express',
    required: ['express/lib/express.js'],
    exports: ['default'],
    ownNames: true,
  },
  {
    name: 'generic-pool',
    adapter: 'generic-pool',
    required: ['generic-pool/lib/Pool.js'],
    methods: ['use', 'acquire', 'release', 'destroy'],
    exports: ['default'],
  },
  {
    name: 'knex',
    adapter: 'knex',
    required: ['knex/lib/knex-builder/Knex.js'],
    exports: ['default'],
  },
  {
    name: 'p-limit',
    adapter: 'p-limit',
    required: ['p-limit'],
    imported: ['p-limit/index.js'],
    exports: ['default'],
  },
  {
    name: 'p-queue',
    adapter: 'p-queue',
    required: ['p-queue'],
    imported: ['p-queue/dist/index.js'],
    methods: ['add', 'clear'],
    exports: ['default'],
  },
  {
    name: 'pg',
    adapter: 'pg',
    required: ['pg-pool'],
    methods: ['connect', 'query'],
    exports: ['default'],
  },
  {
    name: 'pg',
    adapter: 'pg',
    required: ['pg/lib/client.js'],
    methods: ['query'],
    exports: ['default'],
    applicationOnly: true,
  },
  {
    name: 'redlock',
    adapter: 'redlock',
    required: ['redlock'],
    methods: ['acquire', 'using', 'release', 'unlock', 'extend'],
    imported: ['redlock/redlock.js', 'redlock/dist/esm/index.js'],
    exports: ['default'],
  },
  {
    name: 'drizzle',
    adapter: 'transactions',
    required: ['drizzle-orm/node-postgres/driver.cjs'],
    imported: ['drizzle-orm/node-postgres/driver.js'],
    exports: ['drizzle'],
  },
  {
    name: 'prisma',
    adapter: 'transactions',
    required: ['@prisma/client/runtime/client.js'],
    imported: ['@prisma/client/runtime/client.mjs', '@prisma/client/runtime/client.js'],
    exports: ['getPrismaClient'],
    shape: 'class factory',
    poolMaker: '@prisma/adapter-pg',
  },
  {
    name: 'sequelize',
    adapter: 'transactions',
    required: ['sequelize/lib/sequelize.js'],
    methods: ['transaction'],
    exports: ['default'],
  },
  {
    name: 'typeorm',
    adapter: 'transactions',
    required: ['typeorm/data-source/DataSource.js'],
    exports: ['DataSource'],
    poolMaker: 'typeorm',
  },
];

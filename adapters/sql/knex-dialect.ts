import { errorMonitor } from 'node:events';
import type { Readable } from 'node:stream';
import type { AdapterKit, Agent, AnyFunction, Hold, Resource, Wait } from '../../src/index.js';
import { hasMethods } from '../toolkit/arguments.js';
import { patch } from '../toolkit/around.js';
import { Handoff } from '../toolkit/handoff.js';
import { Checkouts } from './checkouts.js';
import { labelOfQuery } from './drivers/index.js';
import { operations } from './session.js';

export interface TarnPool {
  max: number;
  on(event: 'release', listener: (connection: object) => void): void;
  removeListener(event: 'release', listener: (connection: object) => void): void;
}

export interface KnexClient {
  logger: object;
  pool?: TarnPool;
  config: { connectionPool?: unknown };
  connectionSettings?: object;
  acquireConnection(): Promise<object>;
  releaseConnection(connection: object): unknown;
  runner(builder: object): Runner;
  transaction(container: AnyFunction, ...rest: unknown[]): { _promise: Promise<unknown> };
}

interface Runner {
  client: KnexClient;
  builder: { _method?: string; sql?: unknown };
  connection: object;
  run(): Promise<unknown>;
  stream: AnyFunction;
  query(statement: unknown): Promise<unknown>;
}

/** Gives the resource for a client's pool as it is now, unless another adapter records that pool. */
type ResourceOf = (client: KnexClient) => Resource | undefined;

const VERBS: Record<string, string> = { del: 'delete', first: 'select', pluck: 'select' };

/**
 * Knex makes the clients of transactions and of `withUserParams` from the dialect's prototype, so
 * that is where the wrappers go. They pass through for instances that are not instrumented.
 */
export class Dialect {
  /** Keyed by logger, which is the one object that all clients of a knex instance share. */
  readonly instances = new WeakMap<object, ResourceOf>();
  readonly checkouts: Checkouts;
  /** Passes the wait of a query to the `acquireConnection` that it calls. */
  readonly #queryWait = new Handoff<Wait>();

  constructor(
    agent: Agent,
    private readonly kit: AdapterKit,
    client: KnexClient,
  ) {
    this.checkouts = new Checkouts(agent, kit);
    const clients = Object.getPrototypeOf(client) as KnexClient;
    const runners = Object.getPrototypeOf(client.runner({})) as Runner;
    const watched = ({ logger }: KnexClient): boolean => this.instances.has(logger);
    patch(kit, clients, 'acquireConnection', (acquire, _, self) => {
      const resource = this.instances.get(self.logger)?.(self);
      return resource ? this.#acquire(self, resource, acquire) : acquire();
    });
    patch(kit, clients, 'transaction', (transaction, [fn, ...rest], self) => {
      const begin = (body: AnyFunction): ReturnType<typeof transaction> =>
        transaction([body, ...rest]);
      return watched(self) && typeof fn === 'function' ? this.#transaction(fn, begin) : begin(fn);
    });
    patch(kit, runners, 'run', (run, _, self) =>
      watched(self.client) ? this.#run(self, run) : run(),
    );
    patch(kit, runners, 'stream', (open, args, self) => {
      if (!watched(self.client)) return open();
      // The stream is the result, or is handed to a callback, which is the last argument.
      const handler = args.at(-1);
      const follow = (stream: Readable): Readable => {
        const end = kit.busy('a knex stream');
        return stream.once('finish', end).once('close', end).once(errorMonitor, end);
      };
      if (typeof handler !== 'function') return follow(open());
      return open(args.with(-1, (stream: Readable) => handler(follow(stream))));
    });
    patch(kit, runners, 'query', (query, [statement], self) => {
      const unuse = this.checkouts.holdOf(self.connection)?.use();
      const result = query([statement]);
      return unuse ? result.finally(unuse) : result;
    });
  }

  #run({ builder }: Runner, run: () => Promise<unknown>): Promise<unknown> {
    const label = (): string =>
      labelOfQuery(VERBS[builder._method ?? ''] ?? builder._method ?? builder.sql);
    const wait = this.kit.wait({ label });
    operations.add(wait);
    return wait.track(this.#queryWait.offer(wait, () => wait.enter(run)));
  }

  #acquire(
    client: KnexClient,
    resource: Resource,
    acquire: () => Promise<object>,
  ): Promise<object> {
    const wait = this.#queryWait.take();
    const granted = (connection: object, hold: Hold): object =>
      this.checkouts.took(connection, hold, client.connectionSettings);
    const giveBack = (connection: object): void => void client.releaseConnection(connection);
    if (!wait) return resource.acquire(acquire, { granted, giveBack });
    let brokenBy: Error | undefined;
    wait.request(resource);
    wait.onBreak((error) => {
      brokenBy = error;
    });
    return acquire().then((connection) => {
      if (!brokenBy) return granted(connection, wait.occupy());
      giveBack(connection);
      throw brokenBy;
    });
  }

  /** The caller keeps knex's own Transaction object, which now settles through the scope. */
  #transaction<T extends { _promise: Promise<unknown> }>(
    fn: AnyFunction,
    begin: (body: AnyFunction) => T,
  ): T {
    let transaction!: T;
    let isOpen = true;
    let endWork: (() => void) | undefined;
    const settled = this.kit.scope('transaction', fn, (body) => {
      const wait = this.kit.currentWait();
      transaction = begin((...args) => {
        const result: unknown = body(...args);
        // A callback that returns no promise commits by hand, so nobody awaits the transaction.
        if (!hasMethods(result, 'then')) {
          wait?.end();
          if (isOpen) endWork = this.kit.busy('an open knex transaction');
        }
        return result;
      });
      const over = (): void => {
        isOpen = false;
        endWork?.();
      };
      return transaction._promise.finally(over);
    });
    transaction._promise = settled;
    return transaction;
  }
}

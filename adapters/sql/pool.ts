import {
  type AdapterKit,
  type AdapterOptions,
  type Agent,
  type Hold,
  type Resource,
  realClock,
  type Wait,
} from '../../src/index.js';
import { hasMethods } from '../toolkit/arguments.js';
import { Checkouts } from './checkouts.js';
import { type Callback, isSubmittable, labelOf, type PgClient } from './drivers/postgres/client.js';
import type { ClientConfig } from './drivers/postgres/probe-connection.js';
import { operations, watchSession } from './session.js';

export interface PgPool {
  options: ClientConfig & { max: number };
  connect(callback?: Callback): unknown;
  query(...args: unknown[]): unknown;
  on(event: 'release', listener: (error: unknown, client: object) => void): unknown;
  off(event: 'release', listener: (error: unknown, client: object) => void): unknown;
}

export function isPgPool(value: unknown): value is PgPool {
  return (
    hasMethods(value, 'connect', 'query', 'on', 'off') &&
    (value as PgPool).options?.max !== undefined
  );
}

class PoolWatch {
  readonly #resource: Resource;
  readonly #checkouts: Checkouts;
  /** The wait of the `pool.query` that is calling `connect` right now. */
  #querying: Wait | undefined;

  constructor(
    private readonly agent: Agent,
    private readonly kit: AdapterKit,
    private readonly pool: PgPool,
    { name = 'pg', relevant }: AdapterOptions,
  ) {
    const capacity = (): number => Number(pool.options.max);
    this.#resource = agent.resource({ name, relevant, kind: 'pool', capacity, keepSites: true });
    this.#checkouts = new Checkouts(kit);
    const released = kit.guard((_: unknown, client: object) => this.#checkouts.returned(client));
    pool.on('release', released);
    kit.onClose(() => {
      pool.off('release', released);
      for (const hold of this.#resource.holds) hold.release();
    });
  }

  connect(callback: Callback | undefined, connect: (callback?: Callback) => unknown): unknown {
    if (typeof callback === 'function') return this.#connectThen(callback, connect);
    return this.#resource.acquire(() => connect(callback) as Promise<PgClient>, {
      granted: (client, hold) => this.#took(client, hold),
      giveBack: (client) => client.release?.(),
    });
  }

  query(args: unknown[], query: (args: unknown[]) => unknown): unknown {
    const [config] = args;
    if (!config || typeof config === 'function' || isSubmittable(config)) return query(args);
    const at = typeof args[1] === 'function' ? 1 : 2;
    const callback =
      typeof args[at] === 'function' ? this.kit.bind(args[at] as Callback) : undefined;
    const wait = this.kit.wait({ label: () => labelOf(config), callback: !!callback });
    operations.add(wait);
    const done: Callback = (...results) => {
      wait.end();
      return callback?.(...results);
    };
    this.#querying = wait;
    try {
      const result = wait.enter(() => query(callback ? args.with(at, done) : args));
      return callback ? result : wait.track(result as Promise<unknown>);
    } catch (error) {
      wait.end();
      throw error;
    } finally {
      this.#querying = undefined;
    }
  }

  #connectThen(callback: Callback, connect: (callback: Callback) => unknown): unknown {
    const operation = this.#querying;
    this.#querying = undefined;
    const wait = operation ?? this.kit.wait({ label: 'connection', callback: true });
    // The pool calls back in the context of whoever released the client.
    const deliver = this.kit.bind(callback);
    let state: 'waiting' | 'answered' | 'broken' = 'waiting';
    wait.request(this.#resource, { occupies: operation !== undefined });
    wait.onBreak((error) => {
      if (state !== 'waiting') return;
      state = 'broken';
      realClock.defer(() => deliver(error, undefined, () => undefined));
    });
    try {
      return connect((error, ...rest) => {
        const client = rest[0] as PgClient | undefined;
        if (state === 'broken') return client?.release?.();
        state = 'answered';
        if (client) this.#took(client, operation ? wait.occupy() : wait.grant());
        if (!operation) wait.end();
        return deliver(error, ...rest);
      });
    } catch (error) {
      wait.end();
      throw error;
    }
  }

  #took(client: PgClient, hold: Hold): PgClient {
    this.#checkouts.took(client, hold);
    watchSession(this.agent, client, hold, { config: this.pool.options });
    return client;
  }
}

export function watchPool(agent: Agent, pool: PgPool, options: AdapterOptions): void {
  agent.adapt('pg', pool, (kit) => {
    const watch = new PoolWatch(agent, kit, pool, options);
    kit.intercept(
      pool,
      'connect',
      (connect) =>
        function (this: unknown, callback?: Callback): unknown {
          return watch.connect(callback, (passed) => connect.call(this, passed));
        },
    );
    kit.intercept(
      pool,
      'query',
      (query) =>
        function (this: unknown, ...args: unknown[]): unknown {
          return watch.query(args, (passed) => query.apply(this, passed));
        },
    );
  });
}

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
import { intercept } from '../toolkit/around.js';
import { Handoff } from '../toolkit/handoff.js';
import { Checkouts } from './checkouts.js';
import type { Callback } from './driver.js';
import { drivers, labelOfQuery } from './drivers/index.js';
import { operations } from './session.js';

interface Client {
  release?(): void;
}

/** A pool with the interface of `pg.Pool`. Its connections may belong to any driver. */
export interface PgPool {
  options: { max: number };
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

/** Calls `start`. If that throws, nothing else would end the wait. */
export function endOnThrow<T>(wait: Wait, start: () => T): T {
  try {
    return start();
  } catch (error) {
    wait.end();
    throw error;
  }
}

class PoolTracker {
  readonly #resource: Resource;
  readonly #checkouts: Checkouts;
  /** Passes the wait of a `pool.query` to the `connect` that it calls. */
  readonly #queryWait = new Handoff<Wait>();

  constructor(
    agent: Agent,
    private readonly kit: AdapterKit,
    private readonly pool: PgPool,
    { name = 'pg', relevant }: AdapterOptions,
  ) {
    const capacity = (): number => Number(pool.options.max);
    this.#resource = agent.resource({ name, relevant, kind: 'pool', capacity, keepSites: true });
    this.#checkouts = new Checkouts(agent, kit);
    const released = kit.guard((_: unknown, client: object) => this.#checkouts.returned(client));
    pool.on('release', released);
    kit.onClose(() => {
      pool.off('release', released);
      for (const hold of this.#resource.holds) hold.release();
    });
    intercept(kit, pool, 'connect', (connect, [callback]) => {
      if (typeof callback === 'function') return this.#connectThen(callback, connect);
      return this.#resource.acquire(() => connect([callback]) as Promise<Client>, {
        granted: (client, hold) => this.#took(client, hold),
        giveBack: (client) => client.release?.(),
      });
    });
    intercept(kit, pool, 'query', (query, args) => this.#query(args, query));
  }

  #query(args: unknown[], query: (args: unknown[]) => unknown): unknown {
    const [config] = args;
    const isStream = drivers.some((driver) => driver.isStream(config));
    if (!config || typeof config === 'function' || isStream) return query(args);
    const at = typeof args[1] === 'function' ? 1 : 2;
    const callback =
      typeof args[at] === 'function' ? this.kit.bind(args[at] as Callback) : undefined;
    const wait = this.kit.wait({ label: () => labelOfQuery(config), callback: !!callback });
    operations.add(wait);
    const done: Callback = (...results) => {
      wait.end();
      return callback?.(...results);
    };
    const send = (): unknown => query(callback ? args.with(at, done) : args);
    return endOnThrow(wait, () => {
      const result = this.#queryWait.offer(wait, () => wait.enter(send));
      return callback ? result : wait.track(result as Promise<unknown>);
    });
  }

  #connectThen(callback: Callback, connect: (args: [Callback]) => unknown): unknown {
    const operation = this.#queryWait.take();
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
    const answer: Callback = (error, ...rest) => {
      const client = rest[0] as Client | undefined;
      if (state === 'broken') return client?.release?.();
      state = 'answered';
      if (client) this.#took(client, operation ? wait.occupy() : wait.grant());
      if (!operation) wait.end();
      return deliver(error, ...rest);
    };
    return endOnThrow(wait, () => connect([answer]));
  }

  #took(client: Client, hold: Hold): Client {
    return this.#checkouts.took(client, hold, this.pool.options);
  }
}

export function watchPool(agent: Agent, pool: PgPool, options: AdapterOptions): void {
  agent.adapt('pg', pool, (kit) => void new PoolTracker(agent, kit, pool, options));
}

import type { AdapterKit, AdapterOptions, Agent, AnyFunction, Hold } from '../src/index.js';
import { checkAdapterArguments, expectArgument, hasMethods } from './toolkit/arguments.js';

interface Pool {
  acquire: AnyFunction;
  use: AnyFunction;
  release: AnyFunction;
  destroy: AnyFunction;
  readonly max: number;
}

/**
 * Tracks a generic-pool pool, in place.
 *
 * @example
 * const pool = instrumentGenericPool(agent, createPool(factory, { max: 4 }), { name: 'browsers' });
 * await pool.use((browser) => render(browser));
 */
export function instrumentGenericPool<T extends Pool>(
  agent: Agent,
  pool: T,
  options: AdapterOptions = {},
): T {
  checkAdapterArguments('instrumentGenericPool', agent, options);
  expectArgument(
    hasMethods(pool, 'acquire', 'use', 'release', 'destroy') && typeof pool.max === 'number',
    'instrumentGenericPool',
    'a pool, as returned by createPool(factory)',
    pool,
  );
  agent.adapt('generic-pool', pool, (kit) => install(agent, kit, pool, options));
  return pool;
}

function install(agent: Agent, kit: AdapterKit, pool: Pool, options: AdapterOptions): void {
  const resource = agent.resource({
    name: options.name ?? 'pool',
    kind: 'pool',
    capacity: () => pool.max,
    relevant: options.relevant,
    // A leaked item never comes back, so there is no second chance to note its line.
    keepSites: true,
  });
  const loans = new Map<unknown, Hold>();

  function endLoan(item: unknown): void {
    loans.get(item)?.release();
    loans.delete(item);
  }
  function lend(item: unknown, hold: Hold): unknown {
    endLoan(item);
    loans.set(item, hold);
    return item;
  }

  /** `use` calls `acquire` before it runs any of the application's code. */
  let acquiringForUse = false;

  kit.intercept(
    pool,
    'use',
    (use) =>
      function (this: unknown, ...args: unknown[]): unknown {
        const [fn, ...rest] = args;
        if (typeof fn !== 'function') return use.apply(this, args);
        let granted = false;
        const start = (body: AnyFunction): PromiseLike<unknown> => {
          function borrower(item: unknown): unknown {
            const result = body(item);
            // A broken wait skips the callback, and the pool takes its item back only after a promise.
            return granted ? result : Promise.resolve();
          }
          acquiringForUse = true;
          try {
            return use.call(this, borrower, ...rest);
          } finally {
            acquiringForUse = false;
          }
        };
        return resource.scope(fn as AnyFunction, start, {
          granted(hold, [item]) {
            granted = true;
            lend(item, hold);
          },
        });
      },
  );

  kit.intercept(
    pool,
    'acquire',
    (acquire) =>
      function (this: unknown, ...args: unknown[]): unknown {
        // The factory works for whoever is first in line, which need not be this caller.
        const start = (): PromiseLike<unknown> => kit.outside(() => acquire.apply(this, args));
        if (acquiringForUse) {
          acquiringForUse = false;
          return start();
        }
        const giveBack = (item: unknown): void => pool.release(item).catch(() => undefined);
        return resource.acquire(start, { granted: lend, giveBack });
      },
  );

  for (const method of ['release', 'destroy'] as const) {
    kit.intercept(
      pool,
      method,
      (original) =>
        function (this: unknown, ...args: unknown[]): unknown {
          endLoan(args[0]);
          return kit.outside(() => original.apply(this, args));
        },
    );
  }
}

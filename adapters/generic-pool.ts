import type { AnyFunction } from '../src/index.js';
import { hasMethods } from './toolkit/arguments.js';
import { defineAdapter } from './toolkit/define.js';
import { lends, returns, scope } from './toolkit/verbs.js';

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
export const instrumentGenericPool = defineAdapter<Pool>({
  name: 'generic-pool',
  versions: '^3',
  hook: [{ required: ['generic-pool/lib/Pool.js'] }],
  expects: 'a pool, as returned by createPool(factory)',
  accepts: (pool) =>
    hasMethods(pool, 'acquire', 'use', 'release', 'destroy') && typeof pool.max === 'number',
  // A leaked item never comes back, so there is no second chance to note the site that took it.
  resource: { kind: 'pool', capacity: (pool) => pool.max, keepSites: true },
  methods: {
    use: scope({ callback: 0, via: 'acquire' }),
    acquire: lends({ giveBack: 'release' }),
    release: returns(0),
    destroy: returns(0),
  },
});

import { isPgClient } from './sql/drivers/postgres/client.js';
import { isPgPool, watchPool } from './sql/pool.js';
import { watchSession } from './sql/session.js';
import { defineAdapter } from './toolkit/define.js';

interface Queryable {
  connect(): unknown;
  query(...args: never[]): unknown;
}

/**
 * Watches a `pg.Pool`: who holds its connections, who waits for one, and whose query waits for
 * another session's lock. Of a lone `pg.Client`, only the queries are watched.
 *
 * @example
 * const pool = instrumentPg(agent, new pg.Pool({ max: 10 }), { name: 'db' });
 */
export const instrumentPg = defineAdapter<Queryable>({
  name: 'pg',
  versions: '^8',
  hook: [
    { required: ['pg-pool'], seams: ['connect', 'query'], leftToOrms: true },
    { required: ['pg/lib/client.js'], seams: ['query'], leftToOrms: true, applicationOnly: true },
  ],
  expects: 'a pg Pool or Client',
  accepts: (target) => isPgPool(target) || isPgClient(target),
  install(agent, target, options) {
    if (isPgPool(target)) watchPool(agent, target, options);
    else if (isPgClient(target)) watchSession(agent, target, undefined);
  },
});

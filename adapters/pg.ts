import type { AdapterOptions, Agent } from '../src/index.js';
import { isPgClient } from './sql/drivers/postgres/client.js';
import { isPgPool, watchPool } from './sql/pool.js';
import { watchSession } from './sql/session.js';
import { checkAdapterArguments, expectArgument } from './toolkit/arguments.js';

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
export function instrumentPg<T extends Queryable>(
  agent: Agent,
  target: T,
  options: AdapterOptions = {},
): T {
  checkAdapterArguments('instrumentPg', agent, options);
  if (isPgPool(target)) watchPool(agent, target, options);
  else {
    expectArgument(isPgClient(target), 'instrumentPg', 'a pg Pool or Client', target);
    watchSession(agent, target, undefined);
  }
  return target;
}

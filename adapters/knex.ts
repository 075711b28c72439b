import type { AdapterOptions, Agent, Resource } from '../src/index.js';
import { Dialect, type KnexClient, type TarnPool } from './sql/knex-dialect.js';
import { isPgPool, watchPool } from './sql/pool.js';
import { checkAdapterArguments, expectArgument, hasMethods } from './toolkit/arguments.js';

function watchTarn(
  agent: Agent,
  dialect: Dialect,
  pool: TarnPool,
  options: AdapterOptions,
): Resource {
  return agent.adapt('knex pool', pool, (kit) => {
    const released = kit.guard((connection: object) => dialect.checkouts.returned(connection));
    pool.on('release', released);
    const { name = 'knex', relevant } = options;
    const resource = agent.resource({
      name,
      relevant,
      kind: 'pool',
      capacity: () => pool.max,
      keepSites: true,
    });
    kit.onClose(() => {
      pool.removeListener('release', released);
      for (const hold of resource.holds) hold.release();
    });
    return resource;
  });
}

/**
 * Watches a knex instance: its pool, its transactions and, on PostgreSQL, the locks that its queries
 * wait for.
 *
 * @example
 * const db = instrumentKnex(agent, knex({ client: 'pg', connection }), { name: 'db' });
 */
export function instrumentKnex<T extends { client: unknown }>(
  agent: Agent,
  knex: T,
  options: AdapterOptions = {},
): T {
  checkAdapterArguments('instrumentKnex', agent, options);
  const client = knex?.client as KnexClient;
  const isKnex = hasMethods(client, 'acquireConnection', 'runner', 'transaction');
  expectArgument(isKnex, 'instrumentKnex', 'a knex instance', knex);
  const dialect = agent.adapt(
    'knex',
    Object.getPrototypeOf(client),
    (kit) => new Dialect(agent, kit, client),
  );
  if (dialect.instances.has(client.logger)) return knex;
  // Looked up each time, because destroy() and initialize() replace the pool.
  const resourceOf = ({ pool }: KnexClient): Resource | undefined =>
    pool && hasMethods(pool, 'numUsed', 'on')
      ? watchTarn(agent, dialect, pool, options)
      : undefined;
  dialect.instances.set(client.logger, resourceOf);
  resourceOf(client);
  const { connectionPool } = client.config;
  if (isPgPool(connectionPool)) watchPool(agent, connectionPool, options);
  return knex;
}

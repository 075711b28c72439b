import type { AdapterKit, AdapterOptions, Agent, Resource } from '../src/index.js';
import { Dialect, type KnexClient, type TarnPool } from './sql/knex-dialect.js';
import { isPgPool, watchPool } from './sql/pool.js';
import { hasMethods } from './toolkit/arguments.js';
import { defineAdapter } from './toolkit/define.js';

/**
 * Watches a knex instance: its pool, its transactions and, on PostgreSQL, the locks that its queries
 * wait for.
 *
 * @example
 * const db = instrumentKnex(agent, knex({ client: 'pg', connection }), { name: 'db' });
 */
export const instrumentKnex = defineAdapter<{ client: unknown }>({
  name: 'knex',
  versions: '^3',
  hook: [{ required: ['knex/lib/knex-builder/Knex.js'] }],
  expects: 'a knex instance',
  accepts: (knex) => hasMethods(knex?.client, 'acquireConnection', 'runner', 'transaction'),
  install: (agent, knex, options) => install(agent, knex.client as KnexClient, options),
});

function install(agent: Agent, client: KnexClient, options: AdapterOptions): void {
  const { name = 'knex', relevant } = options;
  const dialect = agent.adapt(
    'knex',
    Object.getPrototypeOf(client),
    (kit) => new Dialect(agent, kit, client),
  );
  if (dialect.instances.has(client.logger)) return;
  const watchTarn = (kit: AdapterKit, pool: TarnPool): Resource => {
    const released = kit.guard((connection: object) => dialect.checkouts.returned(connection));
    pool.on('release', released);
    const capacity = (): number => pool.max;
    const resource = agent.resource({ name, relevant, kind: 'pool', capacity, keepSites: true });
    kit.onClose(() => {
      pool.removeListener('release', released);
      for (const hold of resource.holds) hold.release();
    });
    return resource;
  };
  // The pool is looked up each time, because destroy() and initialize() replace the pool.
  const resourceOf = ({ pool }: KnexClient): Resource | undefined =>
    pool && hasMethods(pool, 'numUsed', 'on')
      ? agent.adapt('knex pool', pool, (kit) => watchTarn(kit, pool))
      : undefined;
  dialect.instances.set(client.logger, resourceOf);
  resourceOf(client);
  const { connectionPool } = client.config;
  if (isPgPool(connectionPool)) watchPool(agent, connectionPool, options);
}

import type { AdapterKit, AdapterOptions, Agent, AnyFunction, Hold } from '../../../src/index.js';
import { hasMethods } from '../../toolkit/arguments.js';
import { intercept, patch } from '../../toolkit/around.js';
import { Checkouts } from '../checkouts.js';
import { drivers } from '../drivers/index.js';
import { bridge, type Install, scopeCallbacks } from './orm.js';

interface Pool {
  maxSize: number;
  acquire(): Promise<object>;
  release(connection: object): unknown;
  destroy(connection: object): unknown;
}

interface Query {
  sequelize: object;
  run: AnyFunction;
}

interface Sequelize {
  transaction: AnyFunction;
  getDialect(): string;
  dialect: { Query: { prototype: Query } };
  /** With replication, `pool` only chooses between the other two. */
  connectionManager: { pool: Pool & { read?: Pool; write?: Pool } };
}

function watchPool(
  agent: Agent,
  kit: AdapterKit,
  pool: Pool,
  options: AdapterOptions & { name: string },
): void {
  const capacity = (): number => pool.maxSize;
  const resource = agent.resource({ ...options, kind: 'pool', capacity, keepSites: true });
  const checkouts = new Checkouts(agent, kit);
  const took = kit.guard((connection: object, hold: Hold) => checkouts.took(connection, hold));
  const granted = (connection: object, hold: Hold): object => {
    took(connection, hold);
    return connection;
  };
  const giveBack = (connection: object): void => void pool.release(connection);
  intercept(kit, pool, 'acquire', (acquire) =>
    resource.acquire(() => acquire(), { granted, giveBack }),
  );
  for (const method of ['release', 'destroy'] as const) {
    kit.intercept(pool, method, (letGo) => (connection) => {
      checkouts.returned(connection);
      return letGo.call(pool, connection);
    });
  }
}

/** All instances share the class, so it is wrapped once and told which of them are watched. */
function bridgeQueries(agent: Agent, prototype: Query): WeakSet<object> {
  return agent.adapt('sequelize queries', prototype, (kit) => {
    const watched = new WeakSet<object>();
    patch(kit, prototype, 'run', (run, _, self) =>
      watched.has(self.sequelize) ? bridge(kit, 'query', run) : run(),
    );
    return watched;
  });
}

export function sequelize(target: object): Install | undefined {
  const db = target as Sequelize;
  if (!hasMethods(db, 'transaction', 'getDialect')) return undefined;
  if (!drivers.some(({ orms }) => orms.sequelize === db.getDialect())) return undefined;
  const pool = db.connectionManager?.pool;
  if (!hasMethods(pool, 'acquire', 'release', 'destroy')) return undefined;
  return (agent, kit, { name = 'sequelize', relevant }) => {
    watchPool(agent, kit, pool.write ?? pool, { name, relevant });
    if (pool.read) watchPool(agent, kit, pool.read, { name: `${name} (read)`, relevant });
    bridgeQueries(agent, db.dialect.Query.prototype).add(db);
    scopeCallbacks(kit, db, 'transaction');
  };
}

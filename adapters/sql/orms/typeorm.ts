import type { AnyFunction } from '../../../src/index.js';
import { hasMethods } from '../../toolkit/arguments.js';
import { patch } from '../../toolkit/around.js';
import { drivers } from '../drivers/index.js';
import { bridge, type Install, poolWatcher, scopeCallbacks } from './orm.js';

const OBTAIN = ['obtainMasterConnection', 'obtainSlaveConnection'] as const;

interface DataSource {
  manager: { transaction: AnyFunction };
  driver: Record<(typeof OBTAIN)[number] | 'createPool', AnyFunction> & {
    master?: unknown;
    slaves?: unknown[];
  };
}

export function typeorm(target: object): Install | undefined {
  const { manager, driver } = target as DataSource;
  if (!hasMethods(manager, 'transaction') || !hasMethods(driver, 'createPool', ...OBTAIN)) {
    return undefined;
  }
  // TypeORM keeps the client library in a property that is named after the database.
  if (!drivers.some(({ orms }) => Reflect.get(driver, orms.typeorm))) return undefined;
  return (agent, kit, options) => {
    const watch = poolWatcher(agent, kit, options);
    for (const pool of [driver.master, ...(driver.slaves ?? [])]) watch(pool);
    // Every initialize() makes new pools.
    patch(kit, driver, 'createPool', async (create) => {
      const pool: unknown = await create();
      watch(pool);
      return pool;
    });
    for (const method of OBTAIN)
      patch(kit, driver, method, (obtain) => bridge(kit, 'connection', obtain));
    // DataSource.transaction and the repositories both go through this manager.
    scopeCallbacks(kit, manager, 'transaction');
  };
}

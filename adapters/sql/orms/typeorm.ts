import type { AnyFunction } from '../../../src/index.js';
import { hasMethods } from '../../toolkit/arguments.js';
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
    kit.patch(driver, 'createPool', (create) => async (...args: unknown[]): Promise<unknown> => {
      const pool: unknown = await create.apply(driver, args);
      watch(pool);
      return pool;
    });
    for (const method of OBTAIN) {
      kit.patch(
        driver,
        method,
        (obtain) =>
          (...args: unknown[]): unknown =>
            bridge(kit, 'connection', () => obtain.apply(driver, args)),
      );
    }
    // DataSource.transaction and the repositories both go through this manager.
    scopeCallbacks(kit, manager, 'transaction');
  };
}

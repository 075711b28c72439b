import type { AnyFunction } from '../../../src/index.js';
import { hasMethods } from '../../toolkit/arguments.js';
import { type Install, isPool, poolWatcher, scopeCallbacks } from './orm.js';

interface Database {
  transaction: AnyFunction;
  $client?: unknown;
}

export function drizzle(target: object): Install | undefined {
  const db = target as Database;
  if (!hasMethods(db, 'transaction') || !isPool(db.$client)) return undefined;
  return (agent, kit, options) => {
    poolWatcher(agent, kit, options)(db.$client);
    scopeCallbacks(kit, db, 'transaction');
  };
}

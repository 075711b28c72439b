import type { AdapterKit, AdapterOptions, Agent, AnyFunction } from '../../../src/index.js';
import { intercept } from '../../toolkit/around.js';
import { endOnThrow, isPgPool, type PgPool, watchPool } from '../pool.js';

/** Instruments the target that an ORM's module has recognised. */
export type Install = (agent: Agent, kit: AdapterKit, options: AdapterOptions) => void;

/** Makes a scope of each call that has a callback, wherever the ORM puts it among the arguments. */
export function scopeCallbacks<K extends string>(
  kit: AdapterKit,
  owner: Record<K, AnyFunction>,
  method: K,
): void {
  intercept(kit, owner, method, (original, args) => {
    const at = args.findIndex((arg) => typeof arg === 'function');
    if (at < 0) return original();
    return kit.scope('transaction', args[at], (body) => original(args.with(at, body)));
  });
}

/** Tracks a step where the ORM wraps a callback in a promise, which would hide who awaits it. */
export function bridge<T>(kit: AdapterKit, label: string, start: () => Promise<T>): Promise<T> {
  const wait = kit.wait({ label, awaitsNested: true });
  return endOnThrow(wait, () => wait.track(wait.enter(start)));
}

export function isPool(value: unknown): value is PgPool {
  return isPgPool(value) && 'totalCount' in value;
}

/** Instruments a pool, if it is one. It runs inside the ORM's own start-up, so it cannot throw. */
export function poolWatcher(
  agent: Agent,
  kit: AdapterKit,
  options: AdapterOptions,
): (pool: unknown) => void {
  return kit.guard((pool: unknown) => {
    if (isPool(pool) && !kit.closed) watchPool(agent, pool, options);
  });
}

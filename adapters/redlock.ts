import { promisify } from 'node:util';
import type { AdapterKit, AnyFunction, Resource, Wait } from '../src/index.js';
import { ignore } from '../src/util/errors.js';
import { LockHolds } from './redlock/holds.js';
import { type Evaluate, Probe } from './redlock/probe.js';
import { LockWaiters } from './redlock/waiters.js';
import { hasMethods } from './toolkit/arguments.js';
import { intercept } from './toolkit/around.js';
import { defineAdapter } from './toolkit/define.js';
import { Handoff } from './toolkit/handoff.js';

interface Redlock {
  acquire: AnyFunction;
  release: AnyFunction;
  extend: AnyFunction;
}

interface Redlock4 extends Redlock {
  servers: { eval: AnyFunction }[];
  unlock: AnyFunction;
  _lock: AnyFunction;
}

interface Redlock5 extends Redlock {
  clients: Set<{ eval: AnyFunction }>;
  using: AnyFunction;
}

type LockMethod = 'release' | 'unlock' | 'extend';

interface Lock {
  value: unknown;
}

interface Bluebird extends PromiseLike<Lock> {
  nodeify(callback: unknown): Bluebird;
}

interface Tracking {
  kit: AdapterKit;
  resource: Resource;
  holds: LockHolds;
  waiters: LockWaiters;
}

/** A call of `using`. It has a lock once its own call of `acquire` has succeeded. */
interface Scope {
  wait: Wait;
  lock?: Lock;
}

/**
 * Tracks the locks of a Redlock, in place. Instrument it in every process that takes them.
 *
 * @example
 * const redlock = instrumentRedlock(agent, new Redlock([redis]));
 * await redlock.using(['account:7'], 5000, () => transfer());
 */
export const instrumentRedlock = defineAdapter<Redlock>({
  name: 'redlock',
  versions: '^4.2 || ^5.0.0-beta',
  hook: [
    {
      required: ['redlock'],
      imported: ['redlock/redlock.js', 'redlock/dist/esm/index.js'],
      seams: ['acquire', 'using', 'release', 'unlock', 'extend'],
    },
  ],
  expects: 'a Redlock from redlock 4 or 5',
  accepts: (redlock) => isVersion5(redlock) || isVersion4(redlock),
  install(agent, redlock, options) {
    const target = redlock as Redlock4 | Redlock5;
    agent.adapt('redlock', target, (kit) => {
      const tracking: Tracking = {
        kit,
        // The resource only carries the holds. Who waits for whom is read from Redis.
        resource: agent.resource({
          name: options.name ?? 'redlock',
          kind: 'lock',
          capacity: Infinity,
          keepSites: true,
          relevant: options.relevant,
        }),
        holds: new LockHolds(kit),
        waiters: new LockWaiters(kit, new Probe(kit, serversOf(target))),
      };
      if (isVersion5(target)) installVersion5(target, tracking);
      else installVersion4(target, tracking);
    });
  },
});

function isVersion5(redlock: Redlock): redlock is Redlock5 {
  return (
    hasMethods(redlock, 'acquire', 'release', 'extend', 'using') &&
    (redlock as Redlock5).clients instanceof Set
  );
}

function isVersion4(redlock: Redlock): redlock is Redlock4 {
  return (
    hasMethods(redlock, '_lock', 'release', 'unlock', 'extend') &&
    Array.isArray((redlock as Redlock4).servers)
  );
}

/** Calls each client the way that its version of the library does. */
function serversOf(redlock: Redlock4 | Redlock5): Evaluate[] {
  if (isVersion5(redlock)) {
    return [...redlock.clients].map((client) => (args) => client.eval(...args));
  }
  return redlock.servers.map((server) => (args) => promisify(server.eval.bind(server))(args));
}

function bindCallback(kit: AdapterKit, value: unknown): unknown {
  return typeof value === 'function' ? kit.bind(value as AnyFunction) : value;
}

/** Intercepts a method whose first argument is a lock. */
function noteCalls({ kit, holds }: Tracking, redlock: Redlock, method: LockMethod): void {
  const event = method === 'extend' ? 'extended' : 'released';
  const note = kit.guard((lock?: Lock, ttl?: unknown) => holds[event](lock?.value, ttl));
  intercept(kit, redlock as Redlock4, method, (original, args) => {
    note(args[0], args[1]);
    const bound = args.map((arg) => bindCallback(kit, arg));
    return kit.outside(() => original(bound));
  });
}

function acquireManually(
  { resource, holds, waiters }: Tracking,
  keys: unknown,
  ttl: unknown,
  attempt: PromiseLike<Lock>,
  release: (lock: Lock) => PromiseLike<unknown>,
): Promise<Lock> {
  return resource.acquire((wait) => waiters.watch(wait, keys, attempt), {
    granted(lock, hold) {
      holds.took(lock.value, hold, ttl);
      return lock;
    },
    giveBack: (lock) => void release(lock).then(ignore, ignore),
  });
}

function installVersion5(redlock: Redlock5, tracking: Tracking): void {
  const { kit, resource, holds, waiters } = tracking;
  /** `using` calls `acquire` synchronously, and hands it the scope's wait. */
  const opening = new Handoff<Scope>();
  // The Redlock's own retry count may be endless, and releasing an expired lock never succeeds.
  const release = (lock: Lock): PromiseLike<unknown> => redlock.release(lock, { retryCount: 0 });

  intercept(kit, redlock, 'acquire', (acquire, [keys, ttl]) => {
    const scope = opening.take();
    const attempt: PromiseLike<Lock> = kit.outside(acquire);
    if (!scope) return acquireManually(tracking, keys, ttl, attempt, release);
    return waiters.watch(scope.wait, keys, attempt).then((lock) => {
      scope.lock = lock;
      return lock;
    });
  });
  intercept(kit, redlock, 'using', (using, args) => {
    const at = args[3] === undefined || args[3] === null ? 2 : 3;
    if (typeof args[at] !== 'function') return using();
    let scope: Scope | undefined;
    const start = (body: AnyFunction, wait: Wait): PromiseLike<unknown> => {
      scope = { wait };
      return opening.offer(scope, () => using(args.with(at, body)));
    };
    return resource.scope(args[at], start, {
      granted: (hold) => scope?.lock && holds.took(scope.lock.value, hold, args[1]),
    });
  });
  for (const method of ['release', 'extend'] as const) noteCalls(tracking, redlock, method);
}

function installVersion4(redlock: Redlock4, tracking: Tracking): void {
  const { kit } = tracking;
  const release = (lock: Lock): PromiseLike<unknown> => redlock.unlock(lock);

  // `lock`, `acquire`, their `WithOptions` forms and `disposer` all come here. So does `extend`.
  intercept(kit, redlock, '_lock', (lock, [keys, value, ttl, fourth, fifth]) => {
    if (value !== null) return lock();
    const [settings, callback] =
      typeof fourth === 'function' && fifth === undefined ? [{}, fourth] : [fourth, fifth];
    const attempt: Bluebird = kit.outside(() => lock([keys, null, ttl, settings]));
    const tracked = acquireManually(tracking, keys, ttl, attempt, release);
    return kit.likeLibrary(attempt, tracked).nodeify(bindCallback(kit, callback));
  });
  for (const method of ['release', 'unlock', 'extend'] as const)
    noteCalls(tracking, redlock, method);
}

import type { AdapterKit, AdapterOptions, Agent, AnyFunction, SlotOptions } from '../src/index.js';
import { attempt } from '../src/util/errors.js';
import type { Wrap } from '../src/util/patch.js';
import { hasMethods } from './toolkit/arguments.js';
import { intercept } from './toolkit/around.js';
import { defineAdapter } from './toolkit/define.js';
import { Handoff } from './toolkit/handoff.js';
import { SlotLedger } from './toolkit/slot-ledger.js';

/** A Mutex, a Semaphore, or what `withTimeout` and `tryAcquire` make of one. */
interface Lock {
  acquire: AnyFunction;
  runExclusive: AnyFunction;
  waitForUnlock: AnyFunction;
  release: AnyFunction;
  isLocked(): boolean;
  getValue?: AnyFunction;
  setValue?: AnyFunction;
}

type Releaser = () => void;
/** What `acquire()` resolves with: a Mutex's releaser, or a Semaphore's value and releaser. */
type Ticket = Releaser | [value: number, release: Releaser];

const ONE_SLOT: SlotOptions = { weight: 1, priority: 0 };

/**
 * Tracks an async-mutex Mutex or Semaphore, in place. Call it before the lock is first used.
 *
 * @example
 * const mutex = instrumentAsyncMutex(agent, new Mutex(), { name: 'cart' });
 * await mutex.runExclusive(() => updateCart());
 */
export const instrumentAsyncMutex = defineAdapter<Lock>({
  name: 'async-mutex',
  versions: '^0.5',
  hook: [
    {
      required: ['async-mutex/lib/Mutex.js', 'async-mutex/lib/Semaphore.js'],
      imported: ['async-mutex/index.mjs'],
      exports: ['default', 'Mutex', 'Semaphore'],
      seams: ['acquire', 'runExclusive', 'release', 'waitForUnlock', 'setValue'],
    },
  ],
  expects: 'a Mutex or Semaphore from async-mutex',
  accepts: (lock) =>
    hasMethods(lock, 'acquire', 'runExclusive', 'waitForUnlock', 'release', 'isLocked'),
  install: (agent, lock, options) =>
    agent.adapt('async-mutex', lock, (kit) => install(agent, kit, lock, options)),
});

/** A semaphore's free slots, or `undefined` for a mutex. */
function freeSlots(lock: Lock): number | undefined {
  // `withTimeout` gives a mutex a `getValue` too, which throws.
  return attempt(() => lock.getValue?.());
}

function isWeight(value: unknown): value is number {
  return typeof value === 'number' && value > 0;
}

function mapReleaser(ticket: Ticket, wrap: (release: Releaser) => Releaser): Ticket {
  return Array.isArray(ticket) ? [ticket[0], wrap(ticket[1])] : wrap(ticket);
}

function openLedger(agent: Agent, lock: Lock, { name, relevant }: AdapterOptions): SlotLedger {
  const free = freeSlots(lock);
  const taken = free === undefined && lock.isLocked() ? 1 : 0;
  // Order matters only with weights. If the queue is hidden, it is safe to assume no order.
  const queue = (lock as { _queue?: unknown })._queue;
  const ordered = Array.isArray(queue);
  const kind = free === undefined ? 'mutex' : 'semaphore';
  const ledger = new SlotLedger(free ?? 1, taken, (capacity) =>
    agent.resource({ name: name ?? kind, kind, capacity, ordered, relevant }),
  );
  if (free === undefined) return ledger;
  if (free <= 0 || (ordered && queue.length > 0)) {
    ledger.resource.doubt('it was a signal, or already in use, when it was instrumented');
  } else if (Object.getPrototypeOf(lock) === Object.prototype) {
    ledger.resource.doubt('only a wrapper of it is instrumented, so its size can change unseen');
  }
  return ledger;
}

function install(agent: Agent, kit: AdapterKit, lock: Lock, options: AdapterOptions): void {
  const isMutex = freeSlots(lock) === undefined;
  const name = options.name ?? (isMutex ? 'mutex' : 'semaphore');
  const ledger = openLedger(agent, lock, options);
  const { resource } = ledger;

  // The library calls its own public methods: `runExclusive` calls `acquire`, and a releaser calls
  // `release`. Both do so synchronously, so a handoff tells those calls from the application's.
  const reentry = new Handoff<true>();

  /** Reads the `weight, priority` arguments. A call with invalid ones is not tracked. */
  function slotsOf(first: unknown, second: unknown): SlotOptions | undefined {
    if (first === undefined && second === undefined) return ONE_SLOT;
    const weight = isMutex || first === undefined ? 1 : first;
    const priority = (isMutex ? first : second) ?? 0;
    if (!isWeight(weight) || typeof priority !== 'number' || Number.isNaN(priority))
      return undefined;
    return { weight, priority };
  }

  const recorded =
    (release: Releaser): Releaser =>
    () =>
      reentry.offer(true, release);
  const alreadyRecorded = (ticket: Ticket): Ticket => mapReleaser(ticket, recorded);

  // Wrapping releasers where they are made saves a promise for each scope. It treats every
  // release as recorded already, which is true only if the queue has no waiters from before.
  const maker = lock as { _newReleaser?: (weight: number) => Releaser; _queue?: unknown[] };
  const wrapsReleasers = typeof maker._newReleaser === 'function' && maker._queue?.length === 0;
  if (wrapsReleasers) {
    const wrap = (newReleaser: AnyFunction): AnyFunction =>
      function (this: unknown, weight: number): Releaser {
        return recorded(newReleaser.call(this, weight));
      };
    kit.intercept(maker, '_newReleaser', wrap);
  }

  const noteRelease = kit.guard((weight: unknown = 1) => {
    if (!isMutex) {
      if (isWeight(weight)) ledger.returnedByAnyone(weight);
    } else if (lock.isLocked()) {
      // A later grant proves that whoever held the mutex at the start has let go.
      if (resource.holds.size > 0) ledger.forgetUnattributed();
      ledger.returnedByAnyone(1);
    }
  });

  // These three are on the hot path, so they avoid the closure that `intercept` makes for each call.
  const wrappers: Record<'runExclusive' | 'acquire' | 'release', Wrap> = {
    runExclusive: (runExclusive) =>
      function (this: unknown, ...args: unknown[]): unknown {
        const callback = args[0];
        const slots = slotsOf(args[1], args[2]);
        if (!slots || typeof callback !== 'function')
          return Reflect.apply(runExclusive, this, args);
        return resource.scope(
          callback as AnyFunction,
          (body) => {
            args[0] = body;
            return reentry.offer(true, runExclusive, this, args);
          },
          slots,
        );
      },
    acquire: (acquire) =>
      function (this: unknown, ...args: unknown[]): unknown {
        if (reentry.peek()) {
          const ticket = Reflect.apply(acquire, this, args);
          return wrapsReleasers ? ticket : ticket.then(alreadyRecorded);
        }
        const slots = slotsOf(args[0], args[1]);
        if (!slots) return Reflect.apply(acquire, this, args);
        return resource.acquire<Ticket, Ticket>(() => Reflect.apply(acquire, this, args), {
          ...slots,
          giveBack: (ticket) => reentry.offer(true, Array.isArray(ticket) ? ticket[1] : ticket),
          granted(ticket, hold) {
            ledger.took(hold);
            let called = false;
            return mapReleaser(ticket, (release) => () => {
              if (!called) ledger.returned(hold);
              called = true;
              reentry.offer(true, release);
            });
          },
        });
      },
    release: (release) =>
      function (this: unknown, ...args: unknown[]): unknown {
        if (!reentry.peek()) noteRelease(args[0]);
        return Reflect.apply(release, this, args);
      },
  };
  for (const [method, wrap] of Object.entries(wrappers))
    kit.intercept(lock, method as keyof typeof wrappers, wrap);
  intercept(kit, lock, 'waitForUnlock', (waitForUnlock, args) => {
    const unlocked = waitForUnlock();
    const slots = slotsOf(args[0], args[1]);
    if (!slots) return unlocked;
    const wait = kit.wait({ label: `"${name}" to be unlocked` });
    // This wait takes no slot. With its true weight it would seem to hold up lighter waiters.
    wait.request(resource, { weight: 1, priority: slots.priority });
    return wait.track(unlocked);
  });

  if (isMutex || !lock.setValue) return;
  const noteValue = kit.guard((value: unknown) => {
    const change = Number(value) - Number(freeSlots(lock));
    ledger.resized(Number.isNaN(change) ? Infinity : change);
  });
  intercept(kit, lock as Required<Lock>, 'setValue', (setValue, [value]) => {
    noteValue(value);
    return setValue();
  });
}

import type { AnyFunction } from '../../util/patch.js';
import type { ScopeOptions } from '../api/handle-types.js';
import type { Ledger } from '../ledger/ledger.js';
import type { TrackedHold } from './hold.js';
import type { BodyOwner, TrackedTask } from './task.js';
import { TrackedWait } from './wait.js';

/** Calls into a library on behalf of `wait`, which ends if the library throws. */
export function started<T>(wait: TrackedWait, start: () => T): T {
  try {
    return start();
  } catch (error) {
    wait.end();
    throw error;
  }
}

/** A wait for a slot, and then for the callback that holds it. */
export class ScopeWait extends TrackedWait implements BodyOwner {
  private hold: TrackedHold | undefined = undefined;

  /** What the library is to call in place of `fn`. */
  bodyFor(fn: AnyFunction, options: ScopeOptions | undefined): AnyFunction {
    const wait = this;
    return function body(this: unknown, ...args: unknown[]): unknown {
      return wait.runBody(fn, options, this, args);
    };
  }

  private runBody(
    fn: AnyFunction,
    options: ScopeOptions | undefined,
    self: unknown,
    args: unknown[],
  ): unknown {
    if (this.brokenBy) return undefined;
    const child = this.openScope();
    this.hold = this.grantTo(child, false);
    if (this.hold) options?.granted?.(this.hold.handle, args);
    this.forTasks([child], 1);
    return child.runToEnd(fn, this, self, args);
  }

  bodyEnded(): void {
    this.letGo();
    // What the library does between the callback and its own promise is out of sight.
    this.link(undefined);
  }

  /** A library that settles early (a timeout) has taken the slot back, though the callback runs on. */
  override end(): void {
    super.end();
    this.letGo();
  }

  private letGo(): void {
    this.hold?.release();
    this.hold = undefined;
  }
}

/** A wait for a callback whose slots the library takes by itself, through some other adapter. */
class AdoptingWait extends TrackedWait implements BodyOwner {
  private pending: TrackedHold[] | undefined = [];
  private holds: TrackedHold[] = [];

  override get adopted(): TrackedHold[] | undefined {
    return this.pending;
  }

  adopt(): TrackedTask {
    const child = this.openScope();
    this.holds = this.ended ? [] : (this.pending ?? []);
    this.pending = undefined;
    for (const hold of this.holds) {
      hold.moveTo(child, false);
      hold.attributeTo(this);
    }
    this.forTasks([child], 1);
    return child;
  }

  bodyEnded(): void {
    this.handBack();
    this.link(undefined);
  }

  override end(): void {
    super.end();
    this.handBack();
  }

  /** The library still needs the slots for its commit, so they become manual holds of the outer task. */
  private handBack(): void {
    for (const hold of this.holds.splice(0)) hold.moveTo(this.task, true);
  }
}

export function adoptingScope<F extends AnyFunction, T>(
  ledger: Ledger,
  label: string,
  fn: F,
  start: (body: F) => PromiseLike<T>,
): Promise<T> {
  const wait = new AdoptingWait(ledger, label, 'needed');
  function body(this: unknown, ...args: unknown[]): unknown {
    return wait.adopt().runToEnd(fn, wait, this, args);
  }
  Object.defineProperty(body, 'length', { value: fn.length });
  return wait.track(started(wait, () => wait.enter(start, undefined, [body])));
}

import { Arguments } from '../util/arguments.js';
import type {
  AcquireOptions,
  AnyFunction,
  Resource,
  ScopeOptions,
  SlotOptions,
  Wait,
} from './adapter-api.js';
import { contextIn } from './context.js';
import { ResourceRecord } from './ledger/resource.js';
import { runScope, started } from './scopes.js';
import { captureOrigin } from './sites.js';
import type { TrackedHold } from './tracked-hold.js';
import { TrackedWait } from './tracked-wait.js';

const scopeArguments = new Arguments('resource.scope');
const acquireArguments = new Arguments('resource.acquire');

/** A scope that was broken gives its slot back by not running, so there is nothing to abort. */
const nothingToAbort = (): void => undefined;

export class TrackedResource extends ResourceRecord implements Resource {
  declare readonly holds: Set<TrackedHold>;
  readonly #label = `${this.kind} "${this.name}"`;

  scope<F extends AnyFunction, T>(
    fn: F,
    start: (body: F, wait: Wait) => PromiseLike<T>,
    options?: ScopeOptions,
  ): Promise<T> {
    scopeArguments.callback('fn', fn);
    scopeArguments.callback('start', start);
    const wait = this.#request(options);
    let hold: TrackedHold | undefined;
    const release = (): void => hold?.release();

    function body(this: unknown, ...args: unknown[]): unknown {
      if (wait.brokenBy) return undefined;
      const child = wait.openScope();
      hold = wait.grantTo(child, false);
      if (hold) options?.granted?.(hold, args);
      return runScope(wait, child, () => fn.apply(this, args), release);
    }
    // A library that settles early (a timeout) has taken the slot back, though the callback runs on.
    wait.onEnd = release;
    wait.onBreak(nothingToAbort);
    return wait.track(started(wait, () => start(body as F, wait)));
  }

  acquire<T, R>(start: (wait: Wait) => PromiseLike<T>, options: AcquireOptions<T, R>): Promise<R> {
    acquireArguments.callback('start', start);
    acquireArguments.callback('options.granted', options?.granted);
    const wait = this.#request(options);
    if (this.troubled) wait.origin ??= captureOrigin();
    if (options.giveBack) wait.onBreak(nothingToAbort);
    return wait.trackAs(
      started(wait, () => start(wait)),
      (value) =>
        wait.brokenBy ? (options.giveBack?.(value) as R) : options.granted(value, wait.grant()),
    );
  }

  #request(options: SlotOptions | undefined): TrackedWait {
    const context = contextIn(this.ledger);
    // A holder that must queue may be closing a cycle, so its line is worth noting.
    const full = this.held >= this.capacity;
    const urgency = !full ? 'ordinary' : context?.task?.holds?.size ? 'needed' : 'contended';
    const wait = new TrackedWait(this.ledger, this.#label, urgency, context);
    wait.request(this, options);
    return wait;
  }
}

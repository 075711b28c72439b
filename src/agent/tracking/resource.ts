import { Arguments } from '../../util/arguments.js';
import type {
  AcquireOptions,
  AnyFunction,
  Resource,
  ScopeOptions,
  SlotOptions,
  Wait,
} from '../api/adapter-api.js';
import { captureOrigin } from '../evidence/sites.js';
import type { List } from '../ledger/list.js';
import { ResourceRecord } from '../ledger/resource.js';
import { contextIn } from './context.js';
import type { TrackedHold } from './hold.js';
import { ScopeWait, started } from './scopes.js';
import { TrackedWait } from './wait.js';

const scopeArguments = new Arguments('resource.scope');
const acquireArguments = new Arguments('resource.acquire');

/** A scope that was broken gives its slot back by not running, so there is nothing to abort. */
const nothingToAbort = (): void => undefined;

export class TrackedResource extends ResourceRecord implements Resource {
  declare readonly holds: List<TrackedHold>;
  private readonly label = `${this.kind} "${this.name}"`;

  scope<F extends AnyFunction, T>(
    fn: F,
    start: (body: F, wait: Wait) => PromiseLike<T>,
    options?: ScopeOptions,
  ): Promise<T> {
    scopeArguments.callback('fn', fn);
    scopeArguments.callback('start', start);
    const wait = this.request(ScopeWait, options);
    if (this.ledger.breaks) wait.onBreak(nothingToAbort);
    try {
      return wait.track(start(wait.bodyFor(fn, options) as F, wait));
    } catch (error) {
      wait.end();
      throw error;
    }
  }

  acquire<T, R>(start: (wait: Wait) => PromiseLike<T>, options: AcquireOptions<T, R>): Promise<R> {
    acquireArguments.callback('start', start);
    acquireArguments.callback('options.granted', options?.granted);
    const wait = this.request(TrackedWait, options);
    if (this.troubled) wait.origin ??= captureOrigin();
    if (options.giveBack) wait.onBreak(nothingToAbort);
    return wait.trackAs(
      started(wait, () => start(wait)),
      (value) =>
        wait.brokenBy ? (options.giveBack?.(value) as R) : options.granted(value, wait.grant()),
    );
  }

  private request<W extends TrackedWait>(
    Kind: new (...args: ConstructorParameters<typeof TrackedWait>) => W,
    options: SlotOptions | undefined,
  ): W {
    const context = contextIn(this.ledger);
    // A holder that must queue may be closing a cycle, so its line is worth noting.
    const full = this.held >= this.capacity;
    const urgency = !full ? 'ordinary' : context?.task?.holds ? 'needed' : 'contended';
    const wait = new Kind(this.ledger, this.label, urgency, context);
    wait.request(this, options);
    return wait;
  }
}

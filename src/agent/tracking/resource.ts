import { Arguments } from '../../util/arguments.js';
import { ignore } from '../../util/errors.js';
import type { AnyFunction } from '../../util/patch.js';
import { resourceHandle } from '../api/handle.js';
import type { AcquireOptions, Hold, Resource, ScopeOptions, Wait } from '../api/handle-types.js';
import type { SlotOptions } from '../api/option-types.js';
import { captureCallers } from '../evidence/sites.js';
import type { Ledger } from '../ledger/ledger.js';
import type { List } from '../ledger/list.js';
import { ResourceRecord } from '../ledger/records.js';
import type { TrackedHold } from './hold.js';
import { ScopeWait, started } from './scopes.js';
import { contextIn, TrackedWait } from './wait.js';

const scopeArguments = new Arguments('resource.scope');
const acquireArguments = new Arguments('resource.acquire');

/** A scope that was broken gives its slot back by not running, so there is nothing to abort. */

class HoldHandles {
  readonly #holds: List<TrackedHold>;

  constructor(holds: List<TrackedHold>) {
    this.#holds = holds;
  }

  get size(): number {
    return this.#holds.size;
  }

  *[Symbol.iterator](): Iterator<Hold> {
    for (const hold of this.#holds) yield hold.handle;
  }
}

export class TrackedResource extends ResourceRecord {
  declare readonly ledger: Ledger;
  declare readonly holds: List<TrackedHold>;
  private readonly label = `${this.kind} "${this.name}"`;

  readonly handle: Resource = Object.assign(resourceHandle(this), {
    holds: new HoldHandles(this.holds),
  });

  scope<F extends AnyFunction, T>(
    fn: F,
    start: (body: F, wait: Wait) => PromiseLike<T>,
    options?: ScopeOptions,
  ): Promise<T> {
    scopeArguments.callback('fn', fn);
    scopeArguments.callback('start', start);
    const wait = this.request(ScopeWait, options);
    if (this.ledger.breaks) wait.onBreak(ignore);
    try {
      return wait.track(start(wait.bodyFor(fn, options) as F, wait.handle));
    } catch (error) {
      wait.end();
      throw error;
    }
  }

  acquire<T, R>(start: (wait: Wait) => PromiseLike<T>, options: AcquireOptions<T, R>): Promise<R> {
    acquireArguments.callback('start', start);
    acquireArguments.callback('options.granted', options?.granted);
    const wait = this.request(TrackedWait, options);
    if (this.troubled) wait.stack ??= captureCallers();
    if (options.giveBack) wait.onBreak(ignore);
    return wait.trackAs(
      started(wait, () => start(wait.handle)),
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
    wait.request(this.handle, options);
    return wait;
  }
}

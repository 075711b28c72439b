import { Arguments } from '../../util/arguments.js';
import { WeakList } from '../../util/collections.js';
import type { AnyFunction } from '../../util/patch.js';
import { patch } from '../../util/patch.js';
import type { Ledger } from '../ledger/ledger.js';
import { likeLibrary } from '../patching/library-promise.js';
import { Seams } from '../patching/seams.js';
import { shielded } from '../patching/shield.js';
import { asControl, bindToContext, outsideTasks } from '../tracking/context.js';
import { adoptingScope } from '../tracking/scopes.js';
import { contextIn, pendingWait, TrackedWait } from '../tracking/wait.js';
import { adapterKitHandle } from './handle.js';
import type { Wait } from './handle-types.js';
import type { AdapterKit } from './kit-types.js';
import type { WaitOptions } from './option-types.js';

const scopeArguments = new Arguments('kit.scope');
const waitArguments = new Arguments('kit.wait');
const busyArguments = new Arguments('kit.busy');
const bindArguments = new Arguments('kit.bind');
const guardArguments = new Arguments('kit.guard');

export interface AdaptersOwner {
  warn(message: string): void;
  /** The ledger can no longer be trusted. */
  fault(where: string, error: unknown): void;
}

class Kit implements AdapterKit {
  closed = false;
  result: unknown;
  readonly warn: (message: string) => void;
  readonly breaks: boolean;
  readonly #undos: (() => void)[] = [];

  constructor(
    private readonly name: string,
    private readonly ledger: Ledger,
    private readonly adapters: Adapters,
  ) {
    this.warn = adapters.owner.warn;
    this.breaks = ledger.breaks;
  }

  patch<T extends object, K extends keyof T>(
    object: T,
    key: K,
    wrap: (original: NonNullable<T[K]>) => NonNullable<T[K]>,
  ): void {
    this.#replace('kit.patch', object, key, wrap as AnyFunction, patch);
  }

  intercept<T extends object, K extends keyof T>(
    instance: T,
    key: K,
    wrap: (original: NonNullable<T[K]>) => NonNullable<T[K]>,
  ): void {
    // A seam that is opened now would never be closed.
    if (this.adapters.closed) return;
    this.#replace('kit.intercept', instance, key, wrap as AnyFunction, (...args) =>
      this.adapters.seams.intercept(...args),
    );
  }

  #replace(
    caller: string,
    object: object,
    key: PropertyKey,
    wrap: AnyFunction,
    place: Seams['intercept'],
  ): void {
    const check = new Arguments(caller);
    check.expect(Object(object) === object, 'an object or a function to patch', object);
    check.callback('wrap', wrap);
    check.callback(`property ${String(key)}`, Reflect.get(object, key));
    const undo = place(object, key, (original) => shielded(original, wrap, this));
    if (undo) this.onClose(undo);
    else this.warn(`the ${this.name} adapter cannot wrap ${String(key)}, which is read-only.`);
  }

  likeLibrary<P extends PromiseLike<unknown>>(model: P, promise: Promise<unknown>): P {
    return likeLibrary(model, promise) as unknown as P;
  }

  busy(label: string): () => void {
    busyArguments.text('label', label);
    return this.ledger.beginWork(label);
  }

  fault(error: unknown): void {
    this.adapters.owner.fault(`the ${this.name} adapter`, error);
  }

  onClose(undo: () => void): void {
    new Arguments('kit.onClose').callback('undo', undo);
    this.#undos.push(this.guard(undo));
  }

  guard<A extends unknown[]>(fn: (...args: A) => void): (...args: A) => void {
    guardArguments.callback('fn', fn);
    const kit = this;
    return function (this: unknown, ...args: A): void {
      try {
        fn.apply(this, args);
      } catch (error) {
        kit.fault(error);
      }
    };
  }

  bind<F extends AnyFunction>(fn: F): F {
    bindArguments.callback('fn', fn);
    return bindToContext(fn);
  }

  wait(options: WaitOptions): Wait {
    waitArguments.label('options.label', options?.label);
    const context = contextIn(this.ledger);
    const wait = new TrackedWait(
      this.ledger,
      options.label,
      options.callback && context ? 'needed' : 'ordinary',
      context,
    );
    return wait.configure(options).handle;
  }

  scope<F extends AnyFunction, T>(
    label: string,
    fn: F,
    start: (body: F) => PromiseLike<T>,
  ): Promise<T> {
    scopeArguments.text('label', label);
    scopeArguments.callback('fn', fn);
    scopeArguments.callback('start', start);
    return adoptingScope(this.ledger, label, fn, start);
  }

  outside<R>(fn: () => R): R {
    return outsideTasks(fn);
  }

  control<R>(fn: () => R): R {
    return asControl(fn);
  }

  currentWait(): Wait | undefined {
    return pendingWait(contextIn(this.ledger))?.handle;
  }

  close(): void {
    this.closed = true;
    for (const undo of this.#undos.splice(0).reverse()) undo();
  }
}

/** The adapters that an agent has installed. A kit lives only as long as its target. */
export class Adapters {
  readonly #byTarget = new WeakMap<object, Map<string, Kit>>();
  readonly #kits = new WeakList<Kit>();
  readonly seams = new Seams();
  closed = false;

  constructor(
    private readonly ledger: Ledger,
    readonly owner: AdaptersOwner,
  ) {}

  adapt<R>(name: string, target: object, install: (kit: AdapterKit) => R): R {
    const kits = this.#byTarget.get(target) ?? new Map<string, Kit>();
    const known = kits.get(name);
    if (known) return known.result as R;
    const kit = new Kit(name, this.ledger, this);
    try {
      kit.result = install(adapterKitHandle(kit));
    } catch (error) {
      kit.close();
      throw error;
    }
    this.#byTarget.set(target, kits.set(name, kit));
    this.#kits.add(kit);
    if (this.closed) kit.close();
    return kit.result as R;
  }

  close(): void {
    this.closed = true;
    for (const kit of this.#kits.list().reverse()) kit.close();
    this.seams.close();
  }
}

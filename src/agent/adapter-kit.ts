import { Arguments } from '../util/arguments.js';
import { WeakList } from '../util/collections.js';
import { messageOf } from '../util/errors.js';
import type { AdapterKit, AnyFunction, Wait, WaitOptions } from './adapter-api.js';
import { asControl, contextIn, outsideTasks, storage } from './context.js';
import type { Ledger } from './ledger/ledger.js';
import { adoptingScope } from './scopes.js';
import { pendingWait, TrackedWait } from './tracked-wait.js';

const scopeArguments = new Arguments('kit.scope');
const waitArguments = new Arguments('kit.wait');
const bindArguments = new Arguments('kit.bind');
const guardArguments = new Arguments('kit.guard');

/** Gives `wrapper` the name, arity and other properties of `original`. */
function disguise<F extends AnyFunction>(wrapper: F, original: AnyFunction): F {
  for (const key of Reflect.ownKeys(original)) {
    if (key === 'prototype' || key === 'arguments' || key === 'caller') continue;
    Reflect.defineProperty(wrapper, key, Reflect.getOwnPropertyDescriptor(original, key) ?? {});
  }
  return wrapper;
}

/** Our replacements that were closed while another wrapper lay on top, and what each replaced. */
const retired = new WeakMap<object, PropertyDescriptor | undefined>();

class Kit implements AdapterKit {
  closed = false;
  result: unknown;
  readonly #undos: (() => void)[] = [];

  constructor(
    private readonly name: string,
    private readonly ledger: Ledger,
    readonly warn: (message: string) => void,
    readonly breaks: boolean,
  ) {}

  patch<T extends object, K extends keyof T>(
    object: T,
    key: K,
    wrap: (original: NonNullable<T[K]>) => NonNullable<T[K]>,
  ): void {
    const check = new Arguments('kit.patch');
    check.expect(Object(object) === object, 'an object or a function to patch', object);
    check.callback('wrap', wrap);
    const original = object[key] as AnyFunction;
    check.callback(`property ${String(key)}`, original);
    const wrapped = wrap(original as NonNullable<T[K]>) as AnyFunction;
    const kit = this;
    const value = disguise(function (this: unknown, ...args: unknown[]): unknown {
      return Reflect.apply(kit.closed ? original : wrapped, this, args);
    }, original);
    const before = Reflect.getOwnPropertyDescriptor(object, key);
    const enumerable = before?.enumerable ?? false;
    if (
      !Reflect.defineProperty(object, key, {
        value,
        enumerable,
        configurable: true,
        writable: true,
      })
    ) {
      this.warn(`the ${this.name} adapter cannot wrap ${String(key)}, which is read-only.`);
      return;
    }
    this.onClose(() => {
      retired.set(value, before);
      for (;;) {
        const top = Reflect.getOwnPropertyDescriptor(object, key)?.value as object;
        if (!retired.has(top)) return;
        const below = retired.get(top);
        if (
          !(below
            ? Reflect.defineProperty(object, key, below)
            : Reflect.deleteProperty(object, key))
        )
          return;
      }
    });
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
        kit.warn(`the ${kit.name} adapter failed (${messageOf(error)}).`);
      }
    };
  }

  bind<F extends AnyFunction>(fn: F): F {
    bindArguments.callback('fn', fn);
    const context = storage.getStore();
    const bound = function (this: unknown, ...args: unknown[]): unknown {
      return storage.run(context, () => fn.apply(this, args));
    };
    return Object.defineProperty(bound, 'length', { value: fn.length }) as F;
  }

  wait(options: WaitOptions): Wait {
    waitArguments.label('options.label', options?.label);
    const context = contextIn(this.ledger);
    const wait = new TrackedWait(
      this.ledger,
      options.label,
      Boolean(options.callback && context),
      context,
    );
    return wait.configure(options);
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
    return pendingWait(contextIn(this.ledger));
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
  #closed = false;

  constructor(
    private readonly ledger: Ledger,
    private readonly warn: (message: string) => void,
    private readonly breaks: boolean,
  ) {}

  adapt<R>(name: string, target: object, install: (kit: AdapterKit) => R): R {
    const kits = this.#byTarget.get(target) ?? new Map<string, Kit>();
    const known = kits.get(name);
    if (known) return known.result as R;
    const kit = new Kit(name, this.ledger, this.warn, this.breaks);
    try {
      kit.result = install(kit);
    } catch (error) {
      kit.close();
      throw error;
    }
    this.#byTarget.set(target, kits.set(name, kit));
    this.#kits.add(kit);
    if (this.#closed) kit.close();
    return kit.result as R;
  }

  close(): void {
    this.#closed = true;
    for (const kit of this.#kits.list().reverse()) kit.close();
  }
}

import { isPromise } from 'node:util/types';
import { ignore } from '../../util/errors.js';
import type { AnyFunction } from '../../util/patch.js';
import { NativePromise } from '../evidence/native-promise.js';
import { bindToContext, outsideTasks } from '../tracking/context.js';

function isPromiseClass(value: unknown): value is PromiseConstructor {
  const { resolve, prototype } = Object(value) as Partial<PromiseConstructor>;
  return typeof resolve === 'function' && typeof prototype?.then === 'function';
}

/**
 * Gives `ours` as a promise of the class of `model`, which is what the library returned. Anything but a
 * native promise that stands for another kind of promise is given back as it is.
 */
export function likeLibrary<T>(model: unknown, ours: T): T {
  if (!(ours instanceof NativePromise)) return ours;
  const Library = (model as object | undefined)?.constructor;
  if (Library === NativePromise || !isPromiseClass(Library)) return ours;
  let passedOn!: Promise<unknown>;
  // Bluebird runs the handlers of many promises in one batch, in the context of whoever began it. So
  // we begin ours outside any task, and bind the handlers that are given to this promise.
  const result = new Library((resolve, reject) => {
    passedOn = outsideTasks(() => ours.then(resolve, reject));
  });
  if (isPromise(result)) return result as T;
  const then: AnyFunction = (result as PromiseLike<unknown>).then;
  return Object.defineProperty(result, 'then', {
    configurable: true,
    writable: true,
    value(this: unknown, ...handlers: unknown[]): unknown {
      // V8 cannot follow such a promise to an `await`. This chain leads it there, and never calls the handler.
      passedOn.then(() => NativePromise.reject()).then(handlers[0] as AnyFunction, ignore);
      const bound = handlers.map((handler) =>
        typeof handler === 'function' ? bindToContext(handler as AnyFunction) : handler,
      );
      return then.apply(this, bound);
    },
  }) as T;
}

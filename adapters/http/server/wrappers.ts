/**
 * Middleware can put a wrapper on a response that holds the answer back. A snapshot must count the
 * answer from the application's own call, so it needs to hear of calls to that wrapper.
 */
import type { ServerResponse } from 'node:http';
import type { AnyFunction } from '../../../src/index.js';
import type { AnswerMethod } from './bodies.js';
import { exchangeOf } from './methods.js';

/** Express's `json` and `send` call `end` at once, unless middleware has wrapped them to wait. */
const WRAPPED_METHODS = ['end', 'write', 'flushHeaders', 'json', 'send'] as const;

const proxies = new WeakSet<object>();

function tell(res: ServerResponse, name: AnswerMethod, given: unknown): void {
  for (let at = exchangeOf(res); at; at = at.sibling) at.answering(name, given);
}

/** A proxy has the wrapper's name, arity and properties, so a spy remains a spy. */
function watched(res: ServerResponse, name: AnswerMethod, wrapper: AnyFunction): AnyFunction {
  const leadsToEnd = name === 'json' || name === 'send';
  const proxy = new Proxy(wrapper, {
    apply(_, self: unknown, args: unknown[]): unknown {
      // A stand-in that inherits the wrapper may keep the answer for itself.
      if (self !== res && Object.prototype.isPrototypeOf.call(res, self as object)) {
        return Reflect.apply(wrapper, self, args);
      }
      if (!leadsToEnd) tell(res, name, args[0]);
      const result: unknown = Reflect.apply(wrapper, self, args);
      // Told afterwards, so that a call to `end` can report the serialised body first.
      if (leadsToEnd) tell(res, name, args[0]);
      return result;
    },
  });
  proxies.add(proxy);
  return proxy;
}

/** Watches the wrappers that the response has now. It adds no property, and changes only their values. */
export function watchWrappers(res: ServerResponse): void {
  for (const name of WRAPPED_METHODS) {
    const own = Reflect.getOwnPropertyDescriptor(res, name);
    if (!own?.writable || typeof own.value !== 'function' || proxies.has(own.value)) continue;
    Reflect.defineProperty(res, name, { value: watched(res, name, own.value) });
  }
}

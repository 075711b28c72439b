/**
 * Watches the methods of servers' requests and responses on Node's prototypes, so that the objects
 * themselves gain no property. Their events run in the request's task, and its exchange hears of them.
 */
import { IncomingMessage, OutgoingMessage, ServerResponse } from 'node:http';
import type { AnyFunction } from '../../../src/index.js';
import type { Wrap } from '../../../src/util/patch.js';
import { Tag } from '../../toolkit/tag.js';
import type { Hooks } from '../hooks.js';
import type { Exchange } from './exchange.js';
import { knownArrival } from './ordinals.js';

/** The methods by which Node is given an answer. `destroy` decides that there will be none. */
const ANSWERING_METHODS = ['end', 'write', 'flushHeaders', 'destroy'] as const;

type Emitter = { _events?: Record<string, unknown> };

/** Each puts one patch of `emit` back, if it has gone. */
const repairs: (() => void)[] = [];

class ResponseTag extends Tag {
  #exchange: Exchange | undefined;

  /** An object that merely inherits from a response has none, since Node will not let it write. */
  static of(response: unknown): Exchange | undefined {
    const isObject = typeof response === 'object' && response !== null;
    return isObject && #exchange in response ? response.#exchange : undefined;
  }

  static add(response: object, exchange: Exchange): void {
    const tag = #exchange in response ? response : new ResponseTag(response);
    exchange.sibling = tag.#exchange;
    tag.#exchange = exchange;
  }
}

/** The latest exchange of a response. Each leads to the one before by its `sibling`. */
export const exchangeOf: (response: unknown) => Exchange | undefined = ResponseTag.of;

/** From now on, `exchange` hears of the response's events and of its answer. */
export function followResponse(response: ServerResponse, exchange: Exchange): void {
  ResponseTag.add(response, exchange);
  for (const repair of repairs) repair();
}

/**
 * Whether to run a response's event in its task, rather than in the context of the connection.
 * Entering a context costs more than most events do, so it is skipped where only Node listens.
 */
function needsContext(exchange: Exchange, response: Emitter, event: unknown): boolean {
  if (event === 'prefinish' || exchange.owner.closed) return false;
  if (event === 'close') return response._events?.close !== undefined;
  if (event !== 'finish' || !exchange.position.connection) return true;
  // A server has one listener of its own, which goes on to end and close the request.
  const ofRequest = (exchange.req as Emitter)._events;
  return (
    typeof response._events?.finish !== 'function' ||
    ofRequest?.close !== undefined ||
    ofRequest?.end !== undefined
  );
}

function emitOnResponse(
  exchange: Exchange | undefined,
  emit: AnyFunction,
  self: object,
  args: unknown[],
): unknown {
  if (!exchange) return Reflect.apply(emit, self, args);
  const { sibling } = exchange;
  const event = args[0];
  try {
    const enters = needsContext(exchange, self, event);
    if (enters && !sibling) return exchange.task.enter(emit, self, args);
    if (enters) return exchange.task.enter(emitOnResponse, undefined, [sibling, emit, self, args]);
    return emitOnResponse(sibling, emit, self, args);
  } finally {
    exchange.responseEmitted(event);
  }
}

function emitOnRequest(
  exchange: Exchange | undefined,
  emit: AnyFunction,
  self: object,
  args: unknown[],
): unknown {
  if (!exchange) return Reflect.apply(emit, self, args);
  const { other } = exchange;
  // With no body, a request's events already run in the right context, or only report an abort.
  const follows = (exchange.hasBody || !exchange.connected) && !exchange.owner.closed;
  if (!follows) return emitOnRequest(other, emit, self, args);
  try {
    if (!other) return exchange.task.enter(emit, self, args);
    return exchange.task.enter(emitOnRequest, undefined, [other, emit, self, args]);
  } finally {
    exchange.requestEmitted(args[0], args[1]);
  }
}

function patchEmit(hooks: Hooks, prototype: { emit: unknown }, wrap: Wrap): void {
  const parent: { emit: unknown } = Object.getPrototypeOf(prototype);
  // The patch hides an enumerable method, which `for...in` must go on finding.
  const install = (): void => hooks.patch(prototype, 'emit', wrap, true);
  install();
  // A test that stubbed `emit` before we came takes our patch away when it restores the method.
  repairs.push(() => prototype.emit === parent.emit && install());
}

export function watchServerMethods(hooks: Hooks): void {
  hooks.undos.push(() => repairs.splice(0));
  patchEmit(
    hooks,
    ServerResponse.prototype,
    (original) =>
      function (this: object, ...args: unknown[]): unknown {
        return emitOnResponse(hooks.active ? exchangeOf(this) : undefined, original, this, args);
      },
  );
  patchEmit(
    hooks,
    IncomingMessage.prototype,
    (original) =>
      function (this: object, ...args: unknown[]): unknown {
        const arrival = hooks.active && Object(this) === this ? knownArrival(this) : undefined;
        return emitOnRequest(arrival?.exchange, original, this, args);
      },
  );
  for (const name of ANSWERING_METHODS) {
    hooks.patch(
      OutgoingMessage.prototype,
      name,
      (original) =>
        function (this: unknown, ...args: unknown[]): unknown {
          const latest = hooks.active ? exchangeOf(this) : undefined;
          for (let at = latest; at; at = at.sibling) at.answering(name, args[0]);
          const result: unknown = Reflect.apply(original, this, args);
          // A call that throws has answered nothing.
          if (name !== 'destroy') for (let at = latest; at; at = at.sibling) at.markAnswered();
          return result;
        },
    );
  }
}

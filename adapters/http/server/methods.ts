/**
 * Watches the methods of servers' requests and responses on Node's prototypes, so that the objects
 * themselves gain no property. The patches belong to the process, and serve every agent in it.
 */
import { IncomingMessage, OutgoingMessage, ServerResponse } from 'node:http';
import type { AnyFunction } from '../../../src/index.js';
import { Tag } from '../../toolkit/tag.js';
import { replaceMethod } from '../../toolkit/watch-method.js';
import type { Exchange } from './exchange.js';
import { knownArrival } from './ordinals.js';

/** The methods by which Node is given an answer. To destroy a response is to decide that it has none. */
const ANSWERING_METHODS = ['end', 'write', 'flushHeaders', 'destroy'] as const;
export type AnsweringMethod = (typeof ANSWERING_METHODS)[number];

class ResponseTag extends Tag {
  #exchange: Exchange;

  constructor(response: object, exchange: Exchange) {
    super(response);
    this.#exchange = exchange;
  }

  static of(response: object): Exchange | undefined {
    return #exchange in response ? response.#exchange : undefined;
  }

  static swap(response: object, exchange: Exchange): Exchange | undefined {
    if (!(#exchange in response)) {
      new ResponseTag(response, exchange);
      return undefined;
    }
    const earlier = response.#exchange;
    response.#exchange = exchange;
    return earlier;
  }
}

/** The latest exchange of a response. Each leads to the one before by its `sibling`. */
export const exchangeOfResponse: (response: object) => Exchange | undefined = ResponseTag.of;

/** From now on, `exchange` hears of the response's events and of its answer. */
export function followResponse(response: ServerResponse, exchange: Exchange): void {
  exchange.sibling = ResponseTag.swap(response, exchange);
  // A test that stubbed `emit` before we came takes our patch away when it restores the method.
  for (const patch of emitPatches) {
    if (patch.prototype.emit === patch.parent.emit) patch.undo = patch.install();
  }
}

/** A stand-in that inherits from a response has none: Node lets only the response itself write. */
function exchangeBehind(self: unknown): Exchange | undefined {
  return typeof self === 'object' && self !== null ? ResponseTag.of(self) : undefined;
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
    const enters = exchange.needsContext(self, event);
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
  if (!exchange.followsRequest) return emitOnRequest(other, emit, self, args);
  try {
    if (!other) return exchange.task.enter(emit, self, args);
    return exchange.task.enter(emitOnRequest, undefined, [other, emit, self, args]);
  } finally {
    exchange.requestEmitted(args[0], args[1]);
  }
}

interface EmitPatch {
  prototype: { emit: unknown };
  parent: { emit: unknown };
  install(): () => void;
  undo(): void;
}

let users = 0;
let emitPatches: EmitPatch[] = [];
let stop: (() => void) | undefined;

function patchEmit(
  prototype: { emit: unknown },
  wrap: (emit: AnyFunction) => AnyFunction,
): EmitPatch {
  // It hides an enumerable method, which `for...in` must go on finding.
  const install = (): (() => void) => replaceMethod(prototype, 'emit', wrap, true);
  return { prototype, parent: Object.getPrototypeOf(prototype), install, undo: install() };
}

function start(): () => void {
  let active = true;
  emitPatches = [
    patchEmit(
      ServerResponse.prototype,
      (original) =>
        function (this: object, ...args: unknown[]): unknown {
          return emitOnResponse(active ? exchangeBehind(this) : undefined, original, this, args);
        },
    ),
    patchEmit(
      IncomingMessage.prototype,
      (original) =>
        function (this: object, ...args: unknown[]): unknown {
          const arrival = active && Object(this) === this ? knownArrival(this) : undefined;
          return emitOnRequest(arrival?.exchange, original, this, args);
        },
    ),
  ];
  const undos = ANSWERING_METHODS.map((name) =>
    replaceMethod<AnyFunction>(
      OutgoingMessage.prototype,
      name,
      (original) =>
        function (this: unknown, ...args: unknown[]): unknown {
          const latest = active ? exchangeBehind(this) : undefined;
          for (let at = latest; at; at = at.sibling) at.answering(name, args[0]);
          const result: unknown = Reflect.apply(original, this, args);
          // A call that throws has answered nothing.
          if (name !== 'destroy') for (let at = latest; at; at = at.sibling) at.markAnswered();
          return result;
        },
    ),
  );
  return () => {
    active = false;
    for (const { undo } of emitPatches.splice(0)) undo();
    for (const undo of undos) undo();
  };
}

/** Keeps the patches in place until the result is called. */
export function watchServerMethods(): () => void {
  if (users++ === 0) stop = start();
  return (): void => {
    if (--users === 0) stop?.();
  };
}

/**
 * Finds the undici dispatchers that have a cap. undici publishes nothing about them, and every copy
 * has symbols of its own, so they are known by the symbols' descriptions. One that looks different
 * is left alone.
 */

import { WeakList } from '../../../src/util/collections.js';
import { watchMethod } from '../../toolkit/watch-method.js';
import type { Hooks } from '../hooks.js';
import type { SocketLimit } from './hop.js';
import { guard } from './watchers.js';

export interface UndiciRequest {
  method: string;
  origin: string | URL;
  path: string;
  upgrade?: string | null;
  /** Names and values in turn, or in older versions their text. */
  headers?: unknown;
  /** Set once it has a connection. Until then, `error` makes it abort instead of being written. */
  abort?: ((error: Error) => void) | null;
  error?: Error;
}

type OnDispatch = (limit: SocketLimit, options: UndiciRequest, handler: object) => void;

/** From undici 8 on, version 1 is only a wrapper of version 2. */
const GLOBAL_DISPATCHERS = [2, 1].map((version) =>
  Symbol.for(`undici.globalDispatcher.${version}`),
);
let notice: ((init: unknown) => void) | undefined;

export function ownSymbol(object: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(object).find((key) => key.description === description);
}

function field(object: object, description: string): unknown {
  const key = ownSymbol(object, description);
  return key && Reflect.get(object, key);
}

function dispatchKey(object: object | null): symbol | undefined {
  if (!object) return undefined;
  return ownSymbol(object, 'dispatch') ?? dispatchKey(Object.getPrototypeOf(object));
}

/** False for a client that pipelines, and for whatever else a pool's factory may have made. */
function takesOneAtATime(client: unknown): boolean {
  return (client as { pipelining: number }).pipelining <= 1;
}

function capacityOf(dispatcher: object): (() => number) | undefined {
  if (ownSymbol(dispatcher, 'pipelining')) {
    return () => (takesOneAtATime(dispatcher) ? 1 : Infinity);
  }
  const connections = field(dispatcher, 'connections');
  const clients = field(dispatcher, 'clients');
  if (typeof connections !== 'number' || !Array.isArray(clients)) return undefined;
  return () => (clients.every(takesOneAtATime) ? Math.ceil(connections) : Infinity);
}

/** Starts to watch the dispatcher that a fetch with these options will use, if it has a cap. */
export function noticeDispatcher(init: unknown): void {
  notice?.(init);
}

/** Calls `onDispatch` in the caller's context, before a capped dispatcher can queue the request. */
export function watchDispatchers(hooks: Hooks, onDispatch: OnDispatch): { anyCapped: boolean } {
  const found = { anyCapped: false };
  const seen = new WeakSet<object>();
  // A dispatcher keeps its own undo alive, and nothing here keeps the dispatcher.
  const undoOf = new WeakMap<object, () => void>();
  const undos = new WeakList<() => void>();
  hooks.undos.push(() => {
    notice = undefined;
    for (const undo of undos.list()) undo();
  });

  function remember(identity: object, undo: () => void): void {
    undoOf.set(identity, undo);
    undos.add(undo);
  }

  function inspect(dispatcher: unknown): void {
    if (typeof dispatcher !== 'object' || !dispatcher || seen.has(dispatcher)) return;
    seen.add(dispatcher);
    // `compose` gives a proxy, which shares its fields with the dispatcher behind it.
    const clients = field(dispatcher, 'clients');
    const identity = clients ?? field(dispatcher, 'queue');
    if (typeof identity !== 'object' || !identity || undoOf.has(identity)) return;

    const factory = ownSymbol(dispatcher, 'factory');
    if (clients instanceof Map && factory) {
      remember(identity, watchMethod(dispatcher, factory, undefined, guard(inspect)));
      for (const entry of clients.values()) inspect(entry.dispatcher ?? entry);
      return;
    }
    const capacity = capacityOf(dispatcher);
    const key = dispatchKey(dispatcher);
    const url = field(dispatcher, 'url');
    if (!capacity || !key || !(url instanceof URL)) return;
    const limit = { authority: url.host, capacity };
    const dispatching = guard((options: UndiciRequest, handler: object) =>
      onDispatch(limit, options, handler),
    );
    remember(identity, watchMethod(dispatcher, key, dispatching));
    found.anyCapped = true;
  }

  notice = guard((init) => {
    const given = (init as { dispatcher?: unknown } | undefined)?.dispatcher;
    if (given) inspect(given);
    else for (const key of GLOBAL_DISPATCHERS) inspect(Reflect.get(globalThis, key));
  });
  notice(undefined);
  return found;
}

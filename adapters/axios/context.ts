/** The parts of axios that its adapter uses, and the way to the object behind an instance. */
import { patch } from '../../src/util/patch.js';

export interface AxiosConfig {
  method?: unknown;
  url?: unknown;
  data?: unknown;
  baseURL?: unknown;
  allowAbsoluteUrls?: unknown;
  socketPath?: unknown;
  fetchOptions?: unknown;
}

export interface Interceptor {
  fulfilled(value: never): unknown;
  rejected?(this: AxiosContext, error: unknown): unknown;
  synchronous?: boolean;
}

interface InterceptorManager {
  /** axios calls this at the start of each request to build its chain. */
  forEach(visit: (interceptor: Interceptor) => void): void;
}

export type Send = (this: unknown, ...args: unknown[]) => PromiseLike<unknown>;

export interface AxiosContext {
  defaults: AxiosConfig;
  interceptors: { request: InterceptorManager; response: InterceptorManager };
  _request?: Send;
  create?: (this: unknown, ...args: unknown[]) => AxiosContext;
}

/**
 * An instance is a function bound to a hidden `Axios` object, and every way of calling it ends in that
 * object's `_request`. axios shows the object in one place: as `this` of a synchronous interceptor's
 * error handler. So start a request that fails there, with the application's interceptors out of
 * sight. It is aborted and has no adapter that could send anything, should axios carry on regardless.
 */
export function findContext(instance: AxiosContext): AxiosContext | undefined {
  // A plain `Axios` object hides nothing, and its subclass or a stub must not be shown a false request.
  if (typeof instance === 'object' && typeof instance._request === 'function') return instance;
  const { request, response } = instance.interceptors;
  const stop = (): never => {
    throw new Error('Not a real request');
  };
  let context: AxiosContext | undefined;
  const decoy: Interceptor = {
    synchronous: true,
    fulfilled: stop,
    rejected(): never {
      context = this;
      return stop();
    },
  };
  const restores = [
    patch(request, 'forEach', () => (visit) => visit(decoy)),
    patch(response, 'forEach', () => () => {}),
  ];
  try {
    if (restores.includes(undefined)) return undefined;
    instance._request?.({ adapter: stop, signal: AbortSignal.abort() }).then(undefined, () => {});
  } catch {
    // Some versions throw the decoy's error, and others reject with it.
  } finally {
    for (const restore of restores) restore?.();
  }
  const found = context?.interceptors === instance.interceptors;
  return found && typeof context?._request === 'function' ? context : undefined;
}

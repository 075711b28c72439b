import { realClock } from '../../src/index.js';
import { serialised } from '../http/client/bodies.js';
import { Call } from '../http/client/call.js';
import { type Target, targetOf } from '../http/client/target.js';
import { noticeDispatcher } from '../http/client/undici-dispatchers.js';
import type { AxiosConfig } from './context.js';

/** An interceptor may reject or take long, and a wave must not wait for it. */
const INTERCEPTORS_MS = 200;
const ABSOLUTE_URL = /^([a-z][a-z\d+.-]*:)?\/\//i;

/** Joins `baseURL` and `url` as axios does. `getUri` would run the application's serializer again. */
function urlOf(config: AxiosConfig): string {
  const base = String(config.baseURL ?? '');
  const url = String(config.url ?? '');
  if (!base || !url) return base || url;
  if (url[0] === '/' && url[1] !== '/' && base[base.length - 1] !== '/') return base + url;
  if (ABSOLUTE_URL.test(url) && config.allowAbsoluteUrls !== false) return url;
  return `${base.replace(/\/?\/$/, '')}/${url.replace(/^\/+/, '')}`;
}

function targetOfConfig(config: AxiosConfig): Target | undefined {
  try {
    if (!config.socketPath) return targetOf(config.method, urlOf(config));
    const target = targetOf(config.method, urlOf(config), 'http://localhost');
    if (target) target.socketPath = String(config.socketPath);
    return target;
  } catch {
    // An interceptor returned no config. That is for axios to report.
    return undefined;
  }
}

/** By default axios prefers node:http, which has no dispatcher to look for. */
function mayUseFetch(config: AxiosConfig): boolean {
  const { adapter } = (config ?? { adapter: 'http' }) as { adapter?: unknown };
  return (
    adapter !== 'http' && !(Array.isArray(adapter) && adapter[0] === 'xhr' && adapter[1] === 'http')
  );
}

export class AxiosCall extends Call {
  /** As the request interceptors left it. axios replaces its `data` with the serialised form. */
  private config: AxiosConfig | undefined = undefined;
  private laterBody: Promise<unknown> | undefined = undefined;
  private dispatched: (() => void) | undefined = undefined;

  /** `method` is that of an alias such as `get`, whose second argument may be a body. */
  constructor(
    private readonly instance: { defaults: AxiosConfig },
    private readonly args: unknown[],
    private readonly method: string | undefined,
  ) {
    super();
  }

  /** The request interceptors are done with `config`. */
  dispatching(config: AxiosConfig): void {
    this.expect(targetOfConfig(config));
    this.config = config;
    this.dispatched?.();
    if (mayUseFetch(config)) noticeDispatcher(config.fetchOptions);
  }

  protected intended(): Target | undefined {
    const { method } = this;
    const [first, second] = this.args as [string | AxiosConfig, AxiosConfig];
    const given = typeof first === 'string' ? { ...(!method && second), url: first } : first;
    return targetOfConfig({ ...this.instance.defaults, ...given, ...(method && { method }) });
  }

  /**
   * The body as it is sent: after interceptors and `transformRequest`, and so beyond the reach of
   * whatever the application goes on to do to its object. A promise, if axios has not got that far.
   */
  body(): unknown {
    if (this.config) {
      const { data } = this.config;
      // The application may have reused a buffer since it was sent.
      return typeof data === 'object' && data ? undefined : serialised(data);
    }
    this.laterBody ??= new Promise<void>((resolve) => {
      this.dispatched = resolve;
      realClock.after(INTERCEPTORS_MS, resolve);
    })
      // Waits one more microtask: axios serialises `data` that long after asynchronous interceptors.
      .then()
      .then(() => this.config && serialised(this.config.data));
    return this.laterBody;
  }

  /** `outcome` is a response, or an error that may have one. */
  reply(outcome: unknown): unknown {
    const response = outcome instanceof Error ? Reflect.get(outcome, 'response') : outcome;
    // An interceptor may have put anything in the response's place.
    if (typeof response?.status !== 'number' || !response.config) return undefined;
    const { data } = response;
    if (typeof data?.pipe === 'function' || data instanceof ReadableStream) return undefined;
    return data === '' ? null : (data ?? null);
  }
}

import type { AdapterKit, Agent, Channel } from '../src/index.js';
import { checkHttpArguments, type HttpAdapterOptions, readIdsFrom } from './http/aliases.js';
import { AxiosBody } from './http/axios-body.js';
import {
  type AxiosConfig,
  type AxiosContext,
  findContext,
  type Interceptor,
  type Send,
} from './http/axios-context.js';
import { axiosReply } from './http/bodies.js';
import { Call } from './http/call.js';
import { type Target, targetOf } from './http/target.js';
import { watchTransports } from './http/transport.js';
import { noticeDispatcher } from './http/undici-dispatchers.js';
import { expectArgument, hasMethods } from './shared/arguments.js';

interface AxiosLike {
  request(config: never): unknown;
  interceptors: { request: object; response: object };
}

/** An instance records on the channel of the one that created it, until it is given its own. */
interface Recording {
  channel: Channel;
  inherited: boolean;
}

interface Starting {
  call: Call;
  body: AxiosBody;
}

const ALIASES = ['get', 'delete', 'head', 'options', 'post', 'put', 'patch'];
const ABSOLUTE_URL = /^([a-z][a-z\d+.-]*:)?\/\//i;

/** Joins `baseURL` and `url` as axios does. `getUri` would run the application's serializer again. */
function targetOfConfig(config: AxiosConfig): Target | undefined {
  try {
    const base = String(config.baseURL ?? '');
    let url = String(config.url ?? '');
    if (base && (!ABSOLUTE_URL.test(url) || config.allowAbsoluteUrls === false)) {
      url = url ? `${base.replace(/\/?\/$/, '')}/${url.replace(/^\/+/, '')}` : base;
    }
    if (!config.socketPath) return targetOf(config.method, url);
    const target = targetOf(config.method, url, 'http://localhost');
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

/**
 * Tells each call when its request interceptors are done, and what they made of the request, and when
 * its response interceptors begin. The steps that do so join one request's chain, and are never
 * listed among the instance's interceptors.
 */
function watchInterceptors(
  kit: AdapterKit,
  { interceptors }: AxiosContext,
  starting: () => Starting | undefined,
): void {
  kit.patch(interceptors.request, 'forEach', (forEach) => (visit) => {
    const started = starting();
    if (!started) return forEach.call(interceptors.request, visit);
    const { call, body } = started;
    // The config decides whether the list runs forwards or backwards, so stand at both ends of it.
    let passes = 0;
    const step: Interceptor = {
      synchronous: true,
      fulfilled(config: AxiosConfig): AxiosConfig {
        if (++passes !== 2) return config;
        call.expect(targetOfConfig(config));
        body.dispatching(config);
        if (mayUseFetch(config)) noticeDispatcher(config.fetchOptions);
        return config;
      },
    };
    visit(step);
    forEach.call(interceptors.request, visit);
    visit(step);
  });
  kit.patch(interceptors.response, 'forEach', (forEach) => (visit) => {
    let call = starting()?.call;
    forEach.call(interceptors.response, (interceptor) => {
      if (call) visit(closingStep(call));
      call = undefined;
      visit(interceptor);
    });
  });
}

function closingStep(call: Call): Interceptor {
  return {
    fulfilled(response: unknown): unknown {
      call.expect(undefined);
      return response;
    },
    rejected(error: unknown): never {
      call.expect(undefined);
      throw error;
    },
  };
}

function install(agent: Agent, kit: AdapterKit, axios: AxiosContext, recording: Recording): void {
  const context = findContext(axios);
  // axios builds a request's chain synchronously, so this is the call that the chain is for.
  let starting: Starting | undefined;
  watchInterceptors(kit, axios, () => starting);

  const record = (send: Send, method?: string): Send =>
    function (...args) {
      const intended = (): Target | undefined => {
        const [first, second] = args as [string | AxiosConfig, AxiosConfig];
        const given = typeof first === 'string' ? { ...(!method && second), url: first } : first;
        return targetOfConfig({ ...axios.defaults, ...given, ...(method && { method }) });
      };
      const body = new AxiosBody();
      const call = new Call(recording.channel, {
        intended,
        body: () => body.read(),
        reply: axiosReply,
      });
      const outer = starting;
      starting = { call, body };
      try {
        return call.run(() => send.apply(this, args));
      } finally {
        starting = outer;
      }
    };

  if (context) {
    kit.patch(context, '_request', record);
  } else {
    kit.warn('instrumentAxios: with this version of axios, axios(config) is not recorded');
    const methods = axios as unknown as Record<string, Send>;
    kit.patch(methods, 'request', record);
    // The aliases of a plain `Axios` object go through its `request`. Those of an instance are bound.
    for (const alias of typeof axios === 'function' ? ALIASES : []) {
      kit.patch(methods, alias, (send) => record(send, alias));
    }
  }

  if (!axios.create) return;
  const inherit = kit.guard((created: AxiosContext) => {
    adapt(agent, created, () => ({ channel: recording.channel, inherited: true }));
  });
  kit.patch(
    axios,
    'create',
    (create) =>
      function (...args) {
        const created = create.apply(this, args);
        inherit(created);
        return created;
      },
  );
}

function adapt(agent: Agent, axios: AxiosContext, begin: () => Recording): Recording | undefined {
  return agent.adapt('axios', axios, (kit) => {
    const recording = begin();
    install(agent, kit, axios, recording);
    return recording;
  });
}

/**
 * Records each request of an axios instance as a call, and links it to its handler. Instances that it
 * goes on to `create()` are recorded too. No header is added.
 *
 * @example
 * const billing = instrumentAxios(agent, axios.create({ baseURL: 'http://billing:8080' }));
 */
export function instrumentAxios<T extends AxiosLike>(
  agent: Agent,
  axios: T,
  options: HttpAdapterOptions = {},
): T {
  checkHttpArguments('instrumentAxios', agent, options);
  expectArgument(
    hasMethods(axios, 'request') &&
      hasMethods(axios.interceptors?.request, 'forEach') &&
      hasMethods(axios.interceptors.response, 'forEach'),
    'instrumentAxios',
    'axios or an instance from axios.create()',
    axios,
  );
  readIdsFrom(agent, options.idHeader);
  watchTransports(agent);
  const own = (): Recording => ({
    channel: agent.channel({ name: options.name ?? 'axios', relevant: options.relevant }),
    inherited: false,
  });
  const recording = adapt(agent, axios as unknown as AxiosContext, own);
  if (recording?.inherited) Object.assign(recording, own());
  return axios;
}

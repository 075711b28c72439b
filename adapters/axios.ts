import type { AdapterKit, Agent, Channel } from '../src/index.js';
import { AxiosCall } from './axios/call.js';
import {
  type AxiosConfig,
  type AxiosContext,
  findContext,
  type Interceptor,
  type Send,
} from './axios/context.js';
import { watchTransports } from './http/client/transport.js';
import { readIdsFrom } from './http/identity/aliases.js';
import { readTimesOn } from './http/identity/times.js';
import { checkHttpArguments, type HttpAdapterOptions } from './http/options.js';
import { hasMethods } from './toolkit/arguments.js';
import { patch } from './toolkit/around.js';
import { defineAdapter } from './toolkit/define.js';
import { Handoff } from './toolkit/handoff.js';

interface AxiosLike {
  request(config: never): unknown;
  interceptors: { request: object; response: object };
}

/** An instance records on the channel of the one that created it, until it is given its own. */
interface Reporting {
  channel: Channel;
  inherited: boolean;
}

const ALIASES = ['get', 'delete', 'head', 'options', 'post', 'put', 'patch'];

/**
 * Tells each call when its request interceptors are done, and what they made of the request, and when
 * its response interceptors begin. The steps that do so join one request's chain, and are never
 * listed among the instance's interceptors.
 */
function watchInterceptors(
  kit: AdapterKit,
  { interceptors }: AxiosContext,
  starting: Handoff<AxiosCall>,
): void {
  const { request, response } = interceptors;
  // With no other interceptor in the chain, this step runs at once, so it can serve every request.
  const onlyStep: Interceptor = {
    synchronous: true,
    fulfilled(config: AxiosConfig): AxiosConfig {
      starting.peek()?.dispatching(config);
      return config;
    },
  };
  kit.patch(request, 'forEach', (forEach) => (visit) => {
    const call = starting.peek();
    if (!call) return forEach.call(request, visit);
    // The config decides whether the list runs forwards or backwards, so the step goes at both ends.
    let step: Interceptor | undefined;
    forEach.call(request, (interceptor) => {
      if (!step) {
        step = stepAtBothEnds(call);
        visit(step);
      }
      visit(interceptor);
    });
    visit(step ?? onlyStep);
  });
  kit.patch(response, 'forEach', (forEach) => (visit) => {
    let call = starting.peek();
    forEach.call(response, (interceptor) => {
      if (call) visit(closingStep(call));
      call = undefined;
      visit(interceptor);
    });
  });
}

function stepAtBothEnds(call: AxiosCall): Interceptor {
  let passes = 0;
  return {
    synchronous: true,
    fulfilled(config: AxiosConfig): AxiosConfig {
      if (++passes === 2) call.dispatching(config);
      return config;
    },
  };
}

function closingStep(call: AxiosCall): Interceptor {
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

function install(agent: Agent, kit: AdapterKit, axios: AxiosContext, reporting: Reporting): void {
  const context = findContext(axios);
  // axios builds a request's chain synchronously, so this is the call that the chain is for.
  const starting = new Handoff<AxiosCall>();
  watchInterceptors(kit, axios, starting);

  const record = (send: Send, method?: string): Send =>
    function (...args) {
      const call = new AxiosCall(axios, args, method);
      return starting.offer(call, call.run, call, [reporting.channel, send, this, args]);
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
    adapt(agent, created, () => ({ channel: reporting.channel, inherited: true }));
  });
  patch(kit, axios as Required<AxiosContext>, 'create', (create) => {
    const created = create();
    inherit(created);
    return created;
  });
}

function adapt(agent: Agent, axios: AxiosContext, begin: () => Reporting): Reporting | undefined {
  return agent.adapt('axios', axios, (kit) => {
    const reporting = begin();
    install(agent, kit, axios, reporting);
    return reporting;
  });
}

/**
 * Records each request of an axios instance as a call, and links it to its handler. Instances that it
 * goes on to `create()` are recorded too. No header is added.
 *
 * @example
 * const billing = instrumentAxios(agent, axios.create({ baseURL: 'http://billing:8080' }));
 */
export const instrumentAxios = defineAdapter<AxiosLike, HttpAdapterOptions>({
  name: 'axios',
  versions: '^1',
  hook: [
    {
      required: ['axios', 'axios/dist/node/axios.cjs'],
      imported: ['axios/index.js'],
      shape: 'target',
      ownNames: true,
    },
  ],
  checkArguments: checkHttpArguments,
  expects: 'axios or an instance from axios.create()',
  accepts: (axios) =>
    hasMethods(axios, 'request') &&
    hasMethods(axios.interceptors?.request, 'forEach') &&
    hasMethods(axios.interceptors.response, 'forEach'),
  install(agent, axios, options) {
    readIdsFrom(agent, options.idHeader);
    watchTransports(agent);
    const own = (): Reporting => ({
      channel: agent.channel({ name: options.name ?? 'axios', relevant: options.relevant }),
      inherited: false,
    });
    const reporting = adapt(agent, axios as unknown as AxiosContext, own);
    if (reporting?.inherited) Object.assign(reporting, own());
    readTimesOn(reporting?.channel, options.time);
  },
});

import type { AdapterKit, AnyFunction } from '../../../src/index.js';
import { hasMethods } from '../../toolkit/arguments.js';
import { patch } from '../../toolkit/around.js';
import { drivers } from '../drivers/index.js';
import { bridge, type Install, poolWatcher, scopeCallbacks } from './orm.js';

interface Request {
  transaction?: unknown;
}

interface Loader {
  request(request: Request): Promise<unknown>;
  options: {
    singleLoader(request: Request): unknown;
    batchLoader(requests: Request[]): unknown;
  };
}

interface Client {
  $transaction: AnyFunction;
  _originalClient?: Client;
  _engineConfig?: {
    adapter?: {
      adapterName?: string;
      externalPool?: unknown;
      connect(): Promise<{ underlyingDriver?(): unknown }>;
    };
  };
  _requestHandler?: { dataloader?: Loader };
}

type Runner = (fn: () => unknown) => unknown;
const call: Runner = (fn) => fn();

/** Prisma sends all the queries of a tick in the first one's context. This restores each one's own. */
function separateRequests(kit: AdapterKit, loader: Loader): void {
  const runners = new WeakMap<Request, Runner>();
  const runnerOf = (request: Request | undefined): Runner =>
    (request && runners.get(request)) ?? ((fn) => kit.outside(fn));
  const { options } = loader;

  patch(kit, loader, 'request', (send, [request]) =>
    bridge(kit, 'query', () => {
      runners.set(request, kit.bind(call));
      return send();
    }),
  );
  patch(kit, options, 'singleLoader', (load, [request]) => runnerOf(request)(load));
  // Outside a transaction, a batch merges the queries of any tasks, so it belongs to none.
  patch(kit, options, 'batchLoader', (load, [[first]]) =>
    runnerOf(first?.transaction ? first : undefined)(load),
  );
}

export function prisma(target: object): Install | undefined {
  const client = target as Client;
  const adapter = client._engineConfig?.adapter;
  const loader = client._requestHandler?.dataloader;
  if (!adapter || !drivers.some(({ orms }) => orms.prisma === adapter.adapterName))
    return undefined;
  if (!loader || !hasMethods(loader.options, 'singleLoader', 'batchLoader')) return undefined;
  // Applications hold proxies, which hide our patches. Every `$extends` proxy shares this client.
  const original = client._originalClient ?? client;
  return (agent, _, options) =>
    agent.adapt('prisma', original, (kit) => {
      const watch = poolWatcher(agent, kit, options);
      watch(adapter.externalPool);
      patch(kit, adapter, 'connect', async (connect) => {
        const connected = await connect([]);
        watch(connected.underlyingDriver?.());
        return connected;
      });
      separateRequests(kit, loader);
      scopeCallbacks(kit, original, '$transaction');
    });
}

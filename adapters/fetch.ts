import type { AdapterOptions, Agent } from '../src/index.js';
import { Call, currentCall, destinationOf, type Target, targetOf } from './http/call.js';
import { watchTransports } from './http/transport.js';
import { noticeDispatcher } from './http/undici-dispatchers.js';
import { checkAdapterArguments } from './shared/arguments.js';

function targetOfFetch(...[input, init]: Parameters<typeof fetch>): Target | undefined {
  try {
    if (typeof input === 'string') return targetOf(init?.method, input);
    if (input instanceof URL) return targetOf(init?.method, input.href);
    return targetOf(init?.method ?? input.method, input.url);
  } catch {
    // Wrong arguments are for fetch to reject.
    return undefined;
  }
}

/**
 * Records each use of the global `fetch` as a call, and links it to its handler. Requests made through
 * the undici package are recorded as waits with no link. No header is added.
 *
 * @example
 * instrumentFetch(agent);
 * const response = await fetch('http://billing:8080/charge', { method: 'POST' });
 */
export function instrumentFetch(agent: Agent, options: AdapterOptions = {}): void {
  checkAdapterArguments('instrumentFetch', agent, options);
  const bare = watchTransports(agent);
  agent.adapt('fetch', globalThis, (kit) => {
    const channel = agent.channel({ name: options.name ?? 'fetch', relevant: options.relevant });
    bare.undici = channel;
    if (typeof globalThis.fetch !== 'function') {
      kit.warn('instrumentFetch: this process has no global fetch');
      return;
    }
    kit.patch(
      globalThis,
      'fetch',
      (original) =>
        function (this: unknown, ...args): Promise<Response> {
          const target = targetOfFetch(...args);
          noticeDispatcher(args[1]);
          // With its fetch adapter, axios has recorded this request already.
          if (target && currentCall(kit)?.expects(destinationOf(target))) {
            return original.apply(this, args);
          }
          const call = new Call(channel);
          call.expect(target);
          return call.run(() => original.apply(this, args)) as Promise<Response>;
        },
    );
  });
}

import type { Agent, Channel } from '../src/index.js';
import { checkHttpArguments, type HttpAdapterOptions, readIdsFrom } from './http/aliases.js';
import { fetchReply, serialised } from './http/bodies.js';
import { Call, currentCall } from './http/call.js';
import { destinationOf, type Target, targetOf } from './http/target.js';
import { watchTransports } from './http/transport.js';
import { noticeDispatcher } from './http/undici-dispatchers.js';

const UNKNOWN = Symbol('unknown');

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

function beginCall(
  channel: Channel,
  target: Target | undefined,
  ...[input, init]: Parameters<typeof fetch>
): Call {
  const request = input instanceof Request ? input : undefined;
  // Without a target the arguments may be anything, and are for fetch to reject.
  let body: unknown = target && (init?.body ?? request?.body);
  const abortable = Boolean(target && (request || init?.signal));
  const call = new Call(channel, {
    intended: () => target,
    body: () => serialised(body),
    reply: (outcome, complete) => fetchReply(outcome, complete && !abortable),
  });
  // fetch copies a body at once, and the application may then change any but a string.
  if (body && typeof body !== 'string') body = UNKNOWN;
  return call;
}

/**
 * Records each use of the global `fetch` as a call, and links it to its handler. Requests made through
 * the undici package are recorded as waits with no link. No header is added.
 *
 * @example
 * instrumentFetch(agent);
 * const response = await fetch('http://billing:8080/charge', { method: 'POST' });
 */
export function instrumentFetch(agent: Agent, options: HttpAdapterOptions = {}): void {
  checkHttpArguments('instrumentFetch', agent, options);
  readIdsFrom(agent, options.idHeader);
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
          const call = beginCall(channel, target, ...args);
          call.expect(target);
          return call.run(() => original.apply(this, args)) as Promise<Response>;
        },
    );
  });
}

import { fetchReply, serialised } from './http/client/bodies.js';
import { Call, currentCall } from './http/client/call.js';
import { destinationOf, type Target, targetOf } from './http/client/target.js';
import { watchTransports } from './http/client/transport.js';
import { noticeDispatcher } from './http/client/undici-dispatchers.js';
import { readIdsFrom } from './http/identity/aliases.js';
import { readTimesOn } from './http/identity/times.js';
import { checkHttpArguments, type HttpAdapterOptions } from './http/options.js';
import { defineProcessAdapter } from './toolkit/define.js';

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

class FetchCall extends Call {
  private sent: unknown;
  private readonly abortable: boolean;

  constructor(
    private readonly to: Target | undefined,
    input: Parameters<typeof fetch>[0],
    init: RequestInit | undefined,
  ) {
    super();
    const request = input instanceof Request ? input : undefined;
    // Without a target the arguments may be anything, and are for fetch to reject.
    this.sent = to && (init?.body ?? request?.body);
    this.abortable = Boolean(to && (request || init?.signal));
    this.expect(to);
  }

  override run(...args: Parameters<Call['run']>): PromiseLike<unknown> {
    try {
      return super.run(...args);
    } finally {
      // fetch copies a body at once, and the application may then change any but a string.
      if (this.sent && typeof this.sent !== 'string') this.sent = UNKNOWN;
    }
  }

  protected intended(): Target | undefined {
    return this.to;
  }

  body(): unknown {
    return serialised(this.sent);
  }

  reply(outcome: unknown): unknown {
    return fetchReply(outcome, this.complete && !this.abortable);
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
export const instrumentFetch = defineProcessAdapter<HttpAdapterOptions>({
  name: 'fetch',
  checkArguments: checkHttpArguments,
  install(agent, options) {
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
            const call = new FetchCall(target, args[0], args[1]);
            return call.run(channel, original, this, args) as Promise<Response>;
          },
      );
    });
    readTimesOn(bare.undici, options.time);
  },
});

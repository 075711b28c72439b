/** Hands each request that the process sends to every agent that has a client adapter. */
import type { AdapterKit, CallOptions, Channel, Link } from '../../../src/index.js';
import { contentOf } from '../identity/connection.js';
import { type RequestTime, sentTimeOf } from '../identity/times.js';
import { currentCall } from './call.js';
import { type Hop, labelOf } from './hop.js';
import type { Sockets } from './socket-limit.js';

type TransportName = 'node' | 'undici';

/** Where an agent records bare requests: those that no `Call` claims. Without one it ignores them. */
export type BareChannels = Partial<Record<TransportName, Channel>>;

interface Watcher {
  kit: AdapterKit;
  bare: BareChannels;
  sockets: Sockets;
}

export const watchers: Watcher[] = [];

/** A link that leads to no handler, but still tells a snapshot that the request has left. */
function withoutKey(hop: Hop): Link {
  return { key: () => undefined, address: () => hop.address(), answered: () => hop.answered() };
}

/** A request made directly on a transport, for which the application has no promise. */
class BareCall implements CallOptions {
  readonly callback = true;

  constructor(
    private readonly hop: Hop,
    private readonly sentTime: RequestTime | undefined,
  ) {}

  get time(): number | undefined {
    return this.sentTime?.();
  }

  label(): string {
    return labelOf(this.hop.destination);
  }

  content(): string {
    return contentOf(this.hop.destination.method, this.hop.destination.path);
  }
}

function beginBareWait(
  channel: Channel,
  hop: Hop,
  transport: TransportName,
  sockets: Sockets,
): void {
  if (hop.contextIsBorrowed()) return;
  const wait = channel.call(new BareCall(hop, sentTimeOf(channel, hop)));
  if (sockets.breaks) wait.onBreak((error) => hop.abort?.(error));
  hop.addOwner({
    queued: (_hop, limit) => sockets.request(wait, limit),
    assigned(): void {
      sockets.occupy(wait, hop);
      // undici's retries and redirects start in the context of whoever opened the socket. With no
      // call to check them against, a link could join the wrong task to the handler.
      wait.link(transport === 'node' ? hop : withoutKey(hop));
    },
    settled(): void {
      // We cannot see when this body is read, so we assume that its socket will be freed.
      if (hop.hidesBody) hop.reading();
      wait.end();
    },
  });
}

/**
 * Call this in the context in which the request was made. Returns true if some agent began a bare
 * wait for it, which only the end of the hop will end.
 */
export function announce(hop: Hop, transport: TransportName): boolean {
  let isBare = false;
  for (const { kit, bare, sockets } of watchers) {
    const channel = currentCall(kit)?.claim(hop, sockets) ? undefined : bare[transport];
    if (!channel) continue;
    beginBareWait(channel, hop, transport, sockets);
    isBare = true;
  }
  return isBare;
}

export function anyAgentBreaks(): boolean {
  return watchers.some(({ sockets }) => sockets.breaks);
}

export function failed(error: unknown): void {
  for (const { kit } of watchers) kit.warn(`Could not follow an HTTP request: ${String(error)}`);
}

/** Turns an exception into a warning. In a transport or a subscriber, it would end the process. */
export function guard<A extends unknown[]>(fn: (...args: A) => void): (...args: A) => void {
  return function (this: unknown, ...args: A): void {
    try {
      fn.apply(this, args);
    } catch (error) {
      failed(error);
    }
  };
}

/** Watches the process's HTTP transports for as long as any agent has a client adapter. */
import type { AdapterKit, Agent, CallOptions, Channel, Link } from '../../../src/index.js';
import { contentOf } from '../identity/connection.js';
import { readerOf, SentTime } from '../identity/times.js';
import { currentCall } from './call.js';
import { type Hop, labelOf } from './hop.js';
import { watchNodeRequests } from './node-requests.js';
import { Ordinals } from './ordinals.js';
import { Sockets } from './socket-limit.js';
import { watchUndiciRequests } from './undici-requests.js';

type TransportName = 'node' | 'undici';

/** Where an agent records the requests that are no call's hop. With no channel, it ignores them. */
export type BareChannels = Partial<Record<TransportName, Channel>>;

/** What the watcher of one transport is given. */
export interface TransportObserver {
  readonly ordinals: Ordinals;
  /** Whether any agent may break a request. */
  breaks(): boolean;
  /**
   * To be called in the context in which the request was made. Returns whether a wait of the hop's own
   * began, which nothing but the hop's end will end.
   */
  began(hop: Hop): boolean;
  /** Bookkeeping has thrown. */
  failed(error: unknown): void;
  /** Wraps bookkeeping so that it cannot throw into the transport. */
  guard<A extends unknown[]>(fn: (...args: A) => void): (...args: A) => void;
}

interface Watcher {
  kit: AdapterKit;
  bare: BareChannels;
  sockets: Sockets;
}

const watchers: Watcher[] = [];
let breakers = 0;
let stopWatching: (() => void)[] = [];

/** It joins no handler, but tells a snapshot that the request has left. */
function withoutKey(hop: Hop): Link {
  return { key: () => undefined, address: () => hop.address(), answered: () => hop.answered() };
}

/** A request that no client's promise stands for. */
class BareCall implements CallOptions {
  readonly callback = true;
  private readonly sentTime: SentTime | undefined;

  constructor(
    channel: Channel,
    private readonly hop: Hop,
  ) {
    const reader = readerOf(channel);
    this.sentTime = reader && new SentTime(reader, hop);
  }

  get time(): number | undefined {
    return this.sentTime?.value;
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
  const wait = channel.call(new BareCall(channel, hop));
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
      // Nobody can see this body, and what is unknown can move.
      if (hop.hidesBody) hop.reading();
      wait.end();
    },
  });
}

function failed(error: unknown): void {
  for (const { kit } of watchers) kit.warn(`Could not follow an HTTP request: ${String(error)}`);
}

function observe(transport: TransportName, ordinals: Ordinals): TransportObserver {
  return {
    ordinals,
    failed,
    breaks: () => breakers > 0,
    began(hop: Hop): boolean {
      let isBare = false;
      for (const { kit, bare, sockets } of watchers) {
        const channel = currentCall(kit)?.claim(hop, sockets) ? undefined : bare[transport];
        if (!channel) continue;
        beginBareWait(channel, hop, transport, sockets);
        isBare = true;
      }
      return isBare;
    },
    guard:
      (fn) =>
      (...args) => {
        try {
          fn(...args);
        } catch (error) {
          failed(error);
        }
      },
  };
}

/** Links the agent's calls to their hops until it closes. Each agent has one result, to fill in. */
export function watchTransports(agent: Agent): BareChannels {
  const bare = agent.adapt('http-transports', watchers, (kit) => {
    if (watchers.length === 0) {
      const ordinals = new Ordinals();
      stopWatching = [
        watchNodeRequests(observe('node', ordinals)),
        watchUndiciRequests(observe('undici', ordinals)),
      ];
    }
    const channels: BareChannels = {};
    const watcher = { kit, bare: channels, sockets: new Sockets(agent, kit.breaks) };
    watchers.push(watcher);
    if (kit.breaks) breakers += 1;
    kit.onClose(() => {
      watchers.splice(watchers.indexOf(watcher), 1);
      if (kit.breaks) breakers -= 1;
      if (watchers.length === 0) for (const stop of stopWatching.splice(0)) stop();
    });
    return channels;
  });
  // An agent that has closed may install nothing.
  return bare ?? {};
}

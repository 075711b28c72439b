import type { Agent } from '../../../src/index.js';
import { sharedHooks } from '../hooks.js';
import { watchNodeRequests } from './node-requests.js';
import { Ordinals } from './ordinals.js';
import { Sockets } from './socket-limit.js';
import { watchUndiciRequests } from './undici-requests.js';
import { type BareChannels, watchers } from './watchers.js';

const useTransportHooks = sharedHooks((hooks) => {
  const ordinals = new Ordinals();
  watchNodeRequests(hooks, ordinals);
  watchUndiciRequests(hooks, ordinals);
});

/** Links the agent's calls to their hops until it closes. Adapters add channels to the result. */
export function watchTransports(agent: Agent): BareChannels {
  const bare = agent.adapt('http-transports', watchers, (kit): BareChannels => {
    useTransportHooks(kit);
    const watcher = { kit, bare: {}, sockets: new Sockets(agent, kit.breaks) };
    watchers.push(watcher);
    kit.onClose(() => watchers.splice(watchers.indexOf(watcher), 1));
    return watcher.bare;
  });
  // An agent that has closed may install nothing.
  return bare ?? {};
}

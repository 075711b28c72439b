import { watchTransports } from './http/client/transport.js';
import { readIdsFrom } from './http/identity/aliases.js';
import { readTimesOn } from './http/identity/times.js';
import { checkHttpArguments, type HttpServerOptions } from './http/options.js';
import { watchServers } from './http/server/listeners.js';
import { defineProcessAdapter } from './toolkit/define.js';

/**
 * Watches node:http and node:https in the whole process. Each request that a server receives is a
 * task, and each one that is sent is a call, linked to its handler. No header is added.
 *
 * @example
 * instrumentHttp(agent);
 * http.createServer((request, response) => response.end('ok')).listen(8080);
 */
export const instrumentHttp = defineProcessAdapter<HttpServerOptions>({
  name: 'http',
  checkArguments: checkHttpArguments,
  install(agent, options) {
    readIdsFrom(agent, options.idHeader);
    watchServers(agent, options);
    const bare = watchTransports(agent);
    agent.adapt('http-client', globalThis, () => {
      bare.node = agent.channel({ name: options.name ?? 'http', relevant: options.relevant });
    });
    readTimesOn(bare.node, options.time);
  },
});

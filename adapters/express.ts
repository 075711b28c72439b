import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Agent, AnyFunction } from '../src/index.js';
import { type RoutedRequest, Routers } from './express/routers.js';
import { checkHttpArguments, type HttpAdapterOptions, readIdsFrom } from './http/aliases.js';
import { Arrivals } from './http/server-requests.js';
import { expectArgument, hasMethods } from './shared/arguments.js';

/** What tells an app from a router in Express's published types. */
interface ExpressApp {
  use: AnyFunction;
  set: AnyFunction;
}

interface AppInternals {
  handle: AnyFunction;
  /** Express 4, where reading `router` throws. */
  lazyrouter?: unknown;
  _router?: unknown;
  /** Express 5. */
  router?: unknown;
}

/**
 * Makes a task of every request to an Express 4 or 5 app, its routers and its mounted apps. Call it
 * before or after adding routes, and before the server accepts connections.
 *
 * @example
 * const app = instrumentExpress(agent, express());
 * app.get('/orders/:id', async (req, res) => res.json(await findOrder(req.params.id)));
 */
export function instrumentExpress<App extends ExpressApp>(
  agent: Agent,
  app: App,
  options: HttpAdapterOptions = {},
): App {
  checkHttpArguments('instrumentExpress', agent, options);
  expectArgument(
    hasMethods(app, 'handle', 'use', 'set'),
    'instrumentExpress',
    'an app from express()',
    app,
  );
  readIdsFrom(agent, options.idHeader);
  const arrivals = Arrivals.of(agent);
  const routers = Routers.of(agent);
  agent.adapt('express', app, (kit) => {
    const channel = agent.channel({ name: options.name ?? 'express', relevant: options.relevant });
    // The router is read no sooner than Express reads it: making it freezes the routing settings.
    const adoptRouter = kit.guard((self: AppInternals) =>
      routers.adopt(self.lazyrouter ? self._router : self.router),
    );
    kit.patch(
      app as unknown as AppInternals,
      'handle',
      (handle) =>
        function (this: AppInternals, ...args: unknown[]): unknown {
          const [req, res] = args as [IncomingMessage & RoutedRequest, ServerResponse];
          // Tests and batch endpoints call an app with plain objects, whose end could not be seen.
          if (!hasMethods(req, 'emit') || !hasMethods(res, 'emit', 'once')) {
            return handle.apply(this, args);
          }
          adoptRouter(this);
          return arrivals.serve(channel, req, res, (exchange) => {
            routers.follow(req, exchange);
            return handle.apply(this, args);
          });
        },
    );
  });
  return app;
}

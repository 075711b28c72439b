import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Agent, AnyFunction } from '../src/index.js';
import { RouteMatch, Routers } from './express/routers.js';
import { readIdsFrom } from './http/identity/aliases.js';
import { checkHttpArguments, type HttpServerOptions } from './http/options.js';
import { Arrivals } from './http/server/arrivals.js';
import { ServerSettings } from './http/server/settings.js';
import { hasMethods } from './toolkit/arguments.js';
import { defineAdapter } from './toolkit/define.js';

/** These methods tell an app from a router in Express's published types. */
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

function emits(req: IncomingMessage | undefined, res: ServerResponse | undefined): boolean {
  return (
    typeof req?.emit === 'function' &&
    typeof res?.emit === 'function' &&
    typeof res.once === 'function'
  );
}

/**
 * Makes a task of every request to an Express 4 or 5 app, its routers and its mounted apps. Call it
 * before or after adding routes, and before the server accepts connections.
 *
 * @example
 * const app = instrumentExpress(agent, express());
 * app.get('/orders/:id', async (req, res) => res.json(await findOrder(req.params.id)));
 */
export const instrumentExpress = defineAdapter<ExpressApp, HttpServerOptions>({
  name: 'express',
  versions: '^4 || ^5',
  hook: [{ required: ['express/lib/express.js'], ownNames: true }],
  checkArguments: checkHttpArguments,
  expects: 'an app from express()',
  accepts: (app) => hasMethods(app, 'handle', 'use', 'set'),
  install,
});

function install(agent: Agent, app: ExpressApp, options: HttpServerOptions): void {
  readIdsFrom(agent, options.idHeader);
  const arrivals = Arrivals.of(agent);
  const routers = Routers.of(agent);
  const given = agent.adapt('express', app, (kit) => {
    const settings = new ServerSettings();
    const channel = agent.channel({ name: options.name ?? 'express', relevant: options.relevant });
    // The router is read no sooner than Express reads it: making it freezes the routing settings.
    let adopted = false;
    const adoptRouter = kit.guard((self: AppInternals) => {
      adopted = routers.adopt(self.lazyrouter ? self._router : self.router);
    });
    kit.patch(
      app as unknown as AppInternals,
      'handle',
      (handle) =>
        function (this: AppInternals, ...args: unknown[]): unknown {
          const req = args[0] as IncomingMessage;
          const res = args[1] as ServerResponse;
          let exchange = arrivals.exchangeOf(req);
          // Tests and batch endpoints call an app with plain objects, whose end could not be seen.
          if (!exchange && !emits(req, res)) return Reflect.apply(handle, this, args);
          if (!adopted) adoptRouter(this);
          exchange ??= arrivals.receive(channel, req, res);
          exchange.configure(settings);
          exchange.routing ??= new RouteMatch();
          return arrivals.serve(exchange, handle, this, args);
        },
    );
    return settings;
  });
  given?.take(options);
}

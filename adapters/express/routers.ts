import type { AdapterKit, Agent, AnyFunction } from '../../src/index.js';
import type { Exchange } from '../http/server-exchange.js';
import { runHandler } from '../shared/handlers.js';
import { createTag } from '../shared/tag.js';

interface Route {
  path: unknown;
  stack?: Layer[];
}

export interface RoutedRequest {
  route?: Route;
  baseUrl?: string;
}

interface Layer {
  handle: AnyFunction;
  /** Set on the layer that dispatches to a route's own layers. */
  route?: Route;
}

export interface Router {
  stack: Layer[];
  params: Record<string, AnyFunction[]>;
}

/** A request of an instrumented app, and the last route that it matched. */
interface Routing {
  exchange: Exchange;
  route: Route | undefined;
  mount: string;
}

type Methods = Record<string, AnyFunction>;

/** The methods by which a layer calls its handler, and the place of `req` among their arguments. */
const LAYER_METHODS = { handleRequest: 0, handleError: 1, handle_request: 0, handle_error: 1 };

function isRouter(value: unknown): value is Router {
  const router = value as Partial<Router> | undefined;
  return Array.isArray(router?.stack) && typeof router.params === 'object';
}

function isEmpty(object: object): boolean {
  for (const _ in object) return false;
  return true;
}

/** The farthest prototype that has `key`, which all routers of one copy of Express share. */
function rootOwner(object: object, key: string): Methods | undefined {
  let owner: Methods | undefined;
  for (let at = Object.getPrototypeOf(object); at; at = Object.getPrototypeOf(at)) {
    if (Object.hasOwn(at, key)) owner = at;
  }
  return owner;
}

function patternOf({ route, mount }: Routing): string | undefined {
  if (!route) return undefined;
  return mount && route.path === '/' ? mount : `${mount}${String(route.path)}`;
}

/**
 * Runs the handlers of followed requests under their tasks. Express's own methods are called on
 * stand-ins that inherit from the application's layers and routers, which are never changed, so
 * other tools that wrap `layer.handle` find what they expect.
 */
export class Routers {
  readonly #kit: AdapterKit;
  readonly #routings = createTag<object, Routing>();
  /** The routers, and the prototypes, that need no more patching. */
  readonly #adopted = new WeakSet<object>();
  readonly #standIns = new WeakMap<Layer, { handle: AnyFunction; standIn: Layer }>();

  static of(agent: Agent): Routers {
    return agent.adapt('express-routers', Routers, (kit) => new Routers(kit));
  }

  private constructor(kit: AdapterKit) {
    this.#kit = kit;
  }

  follow(req: RoutedRequest, exchange: Exchange): void {
    if (this.#routings.get(req)) return;
    const routing: Routing = { exchange: exchange, route: undefined, mount: '' };
    this.#routings.set(req, routing);
    exchange.pattern = () => patternOf(routing);
  }

  /** Patches the copy of Express that `router` came from. Its Layer class is known only by example. */
  adopt(router: unknown): void {
    if (this.#adopted.has(router as object) || !isRouter(router) || !router.stack[0]) return;
    this.#adopted.add(router);
    const layers: Methods = Object.getPrototypeOf(router.stack[0]);
    if (this.#adopted.has(layers)) return;
    this.#adopted.add(layers);

    // Express 5 passes a handler's rejection to `next`. Express 4 drops the promise.
    const dropsPromises = !layers.handleRequest;
    for (const [method, reqIndex] of Object.entries(LAYER_METHODS)) {
      if (layers[method]) this.#patchLayers(layers, method, reqIndex, dropsPromises);
    }
    const routers = rootOwner(router, 'handle');
    if (routers) this.#patchRouters(routers, dropsPromises);
  }

  #patchLayers(layers: Methods, method: string, reqIndex: number, dropsPromises: boolean): void {
    const standInFor = (layer: Layer, req: object): Layer => {
      if (layer.route || !this.#routings.get(req)) return layer;
      const { handle } = layer;
      const cached = this.#standIns.get(layer);
      if (cached?.handle === handle) return cached.standIn;
      if (isRouter(handle)) {
        this.adopt(handle);
        return layer;
      }
      // Express tells an error handler by its arity, so each handler is called in one way only.
      const value = this.#wrap(handle, handle.length === 4 ? 1 : 0, dropsPromises, layer);
      const standIn: Layer = Object.create(layer, { handle: { value } });
      this.#standIns.set(layer, { handle, standIn });
      return standIn;
    };
    this.#kit.patch(
      layers,
      method,
      (original) =>
        function (this: Layer, ...args: object[]): unknown {
          return original.apply(standInFor(this, args[reqIndex] as object), args);
        },
    );
  }

  /** Param handlers have no layer: the router calls them itself. */
  #patchRouters(routers: Methods, dropsPromises: boolean): void {
    const standInFor = (router: Router, req: object): Router => {
      if (isEmpty(router.params) || !this.#routings.get(req)) return router;
      const params: Router['params'] = Object.create(null);
      for (const [name, handlers] of Object.entries(router.params)) {
        params[name] = handlers.map((handler) => this.#wrap(handler, 0, dropsPromises));
      }
      return Object.create(router, { params: { value: params } });
    };
    this.#kit.patch(
      routers,
      'handle',
      (original) =>
        function (this: Router, ...args: object[]): unknown {
          return original.apply(standInFor(this, args[0] as object), args);
        },
    );
  }

  /** A proxy keeps the handler's arity, name and properties. A param handler has no `layer`. */
  #wrap(
    handler: AnyFunction,
    reqIndex: number,
    dropsPromises: boolean,
    layer?: Layer,
  ): AnyFunction {
    const takesNext = handler.length >= 3;
    return new Proxy(handler, {
      apply: (_, self: unknown, args: unknown[]): unknown => {
        const req = args[reqIndex] as RoutedRequest;
        const routing = this.#routings.get(req);
        if (!routing || this.#kit.closed) return Reflect.apply(handler, self, args);
        // `route` outlives its router's `baseUrl`, so the two are noted together.
        const { route } = req;
        if (route !== routing.route) {
          routing.route = route;
          routing.mount = req.baseUrl ?? '';
        }
        const { exchange } = routing;
        const stack = route?.stack;
        const routed = layer !== undefined && stack?.includes(layer) === true;
        const final = layer !== undefined && (!takesNext || (routed && stack?.at(-1) === layer));
        const undecided = exchange.handlerStarts(routed, final);
        try {
          if (dropsPromises) return runHandler(exchange.task, handler, self, args);
          return exchange.task.run(() => Reflect.apply(handler, self, args));
        } finally {
          if (undecided) exchange.handlerReturned();
        }
      },
    });
  }
}

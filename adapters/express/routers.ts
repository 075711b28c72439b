import type { AdapterKit, Agent, AnyFunction } from '../../src/index.js';
import { nameLike } from '../../src/util/patch.js';
import { Arrivals } from '../http/server/arrivals.js';
import type { Routing } from '../http/server/identity.js';
import { runHandler } from '../toolkit/handlers.js';

interface Route {
  path: unknown;
  stack?: Layer[];
}

interface RoutedRequest {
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

/** The last route that a request of an instrumented app matched. */
export class RouteMatch implements Routing {
  route: Route | undefined = undefined;
  mount = '';

  pattern(): string | undefined {
    const { route, mount } = this;
    if (!route) return undefined;
    return mount && route.path === '/' ? mount : `${mount}${String(route.path)}`;
  }
}

type Methods = Record<string, AnyFunction>;

/** The methods by which a layer calls its handler, and the index of `req` among their arguments. */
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

/**
 * Runs the handlers of followed requests under their tasks. Express's own methods are called on
 * stand-ins that inherit from the application's layers and routers, which are never changed, so
 * other tools that wrap `layer.handle` find what they expect.
 */
export class Routers {
  readonly #kit: AdapterKit;
  readonly #arrivals: Arrivals;
  /** The routers, and the prototypes, that need no more patching. */
  readonly #adopted = new WeakSet<object>();
  readonly #standIns = new WeakMap<Layer, { handle: AnyFunction; standIn: Layer }>();

  static of(agent: Agent): Routers {
    return agent.adapt('express-routers', Routers, (kit) => new Routers(kit, Arrivals.of(agent)));
  }

  private constructor(kit: AdapterKit, arrivals: Arrivals) {
    this.#kit = kit;
    this.#arrivals = arrivals;
  }

  /**
   * Patches the copy of Express that `router` came from, and returns whether it could. Express does not
   * export its Layer class, so the router must have a layer already.
   */
  adopt(router: unknown): boolean {
    if (this.#adopted.has(router as object)) return true;
    if (!isRouter(router) || !router.stack[0]) return false;
    this.#adopted.add(router);
    const layers: Methods = Object.getPrototypeOf(router.stack[0]);
    if (this.#adopted.has(layers)) return true;
    this.#adopted.add(layers);

    // Express 5 passes a handler's rejection to `next`. Express 4 drops the promise.
    const dropsPromises = !layers.handleRequest;
    for (const [method, reqIndex] of Object.entries(LAYER_METHODS)) {
      if (layers[method]) this.#patchLayers(layers, method, reqIndex, dropsPromises);
    }
    const routers = rootOwner(router, 'handle');
    if (routers) this.#patchRouters(routers, dropsPromises);
    return true;
  }

  #patchLayers(layers: Methods, method: string, reqIndex: number, dropsPromises: boolean): void {
    const standInFor = (layer: Layer, req: object): Layer => {
      if (layer.route || !this.#arrivals.exchangeOf(req)?.routing) return layer;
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
          return Reflect.apply(original, standInFor(this, args[reqIndex] as object), args);
        },
    );
  }

  /** Param handlers have no layer: the router calls them itself. */
  #patchRouters(routers: Methods, dropsPromises: boolean): void {
    const standInFor = (router: Router, req: object): Router => {
      if (isEmpty(router.params) || !this.#arrivals.exchangeOf(req)?.routing) return router;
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
          return Reflect.apply(original, standInFor(this, args[0] as object), args);
        },
    );
  }

  /** The wrapper keeps the handler's arity, name and properties. A param handler has no `layer`. */
  #wrap(
    handler: AnyFunction,
    reqIndex: number,
    dropsPromises: boolean,
    layer?: Layer,
  ): AnyFunction {
    const arrivals = this.#arrivals;
    const takesNext = handler.length >= 3;
    function wrapper(this: unknown, ...args: unknown[]): unknown {
      const req = args[reqIndex] as RoutedRequest;
      const exchange = arrivals.exchangeOf(req);
      const match = exchange?.routing as RouteMatch | undefined;
      if (!exchange || !match || arrivals.closed) return Reflect.apply(handler, this, args);
      // `route` outlives its router's `baseUrl`, so the two are noted together.
      const { route } = req;
      if (route !== match.route) {
        match.route = route;
        match.mount = req.baseUrl ?? '';
      }
      const stack = route?.stack;
      const isLast = layer !== undefined && stack?.at(-1) === layer;
      const routed = isLast || (layer !== undefined && stack?.includes(layer) === true);
      const final = isLast || (layer !== undefined && !takesNext);
      const undecided = exchange.handlerStarts(routed, final);
      try {
        if (dropsPromises) return runHandler(exchange.task, handler, this, args);
        return exchange.task.run(handler, this, args);
      } finally {
        exchange.handlerReturned(undecided);
      }
    }
    return nameLike(Object.setPrototypeOf(wrapper, handler), handler);
  }
}

import type { Agent, Resource, Wait } from '../../../src/index.js';
import type { Hop } from './hop.js';

/** A cap on sockets. Each agent has a resource of its own for it. */
export interface SocketLimit {
  /** Where the sockets lead, for its name. */
  readonly authority: string;
  readonly capacity: () => number;
}

/** One agent's view of the process's sockets. */
export class Sockets {
  readonly #resources = new WeakMap<SocketLimit, Resource>();

  constructor(
    private readonly agent: Agent,
    readonly breaks: boolean,
  ) {}

  request(wait: Wait, limit: SocketLimit): void {
    wait.request(this.#resourceOf(limit));
  }

  /** `wait` holds the socket that `hop` has just been given, if that counts against a limit. */
  occupy(wait: Wait, hop: Hop): void {
    if (!hop.limits) return;
    const [limit, also] = hop.limits;
    this.request(wait, limit);
    hop.keep(wait.occupy(also && this.#resourceOf(also)));
  }

  #resourceOf(limit: SocketLimit): Resource {
    let resource = this.#resources.get(limit);
    if (!resource) {
      const { authority, capacity } = limit;
      resource = this.agent.resource({ name: `sockets to ${authority}`, kind: 'pool', capacity });
      this.#resources.set(limit, resource);
    }
    return resource;
  }
}

import type { Agent, Resource, Wait } from '../../../src/index.js';
import { getOrCreate } from '../../../src/util/collections.js';
import type { Hop, SocketLimit } from './hop.js';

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
    return getOrCreate(this.#resources, limit, () => {
      const { authority, capacity } = limit;
      return this.agent.resource({ name: `sockets to ${authority}`, kind: 'pool', capacity });
    });
  }
}

import type { AdapterKit, Agent, Hold } from '../../src/index.js';
import { watchSession } from './session.js';

/** The hold of each connection that is out of its pool. */
export class Checkouts {
  readonly #holds = new WeakMap<object, Hold>();

  constructor(
    private readonly agent: Agent,
    private readonly kit: AdapterKit,
  ) {}

  took<C extends object>(connection: C, hold: Hold, config?: object): C {
    // A grant can arrive after the agent has closed, when nothing listens for its release.
    if (this.kit.closed) hold.release();
    else this.#holds.set(connection, hold);
    watchSession(this.agent, connection, hold, config);
    return connection;
  }

  holdOf(connection: object): Hold | undefined {
    return this.#holds.get(connection);
  }

  returned(connection: object): void {
    this.#holds.get(connection)?.release();
    this.#holds.delete(connection);
  }
}

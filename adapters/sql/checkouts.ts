import type { AdapterKit, Hold } from '../../src/index.js';

/** The hold of each connection that is out of its pool. */
export class Checkouts {
  readonly #holds = new WeakMap<object, Hold>();

  constructor(private readonly kit: AdapterKit) {}

  /** A grant can arrive after the agent has closed, when nothing listens for its release. */
  took(connection: object, hold: Hold): void {
    if (this.kit.closed) hold.release();
    else this.#holds.set(connection, hold);
  }

  holdOf(connection: object): Hold | undefined {
    return this.#holds.get(connection);
  }

  returned(connection: object): void {
    this.#holds.get(connection)?.release();
    this.#holds.delete(connection);
  }
}

import { LIMITS } from '../../protocol/limits.js';

/** The addresses that an agent tells its coordinators: its ports, broker queues and counted channels. */
export class Directory {
  readonly #users = new Map<string, number>();

  constructor(private readonly changed: () => void) {}

  get listed(): string[] {
    return [...this.#users.keys()].slice(0, LIMITS.addresses);
  }

  has(address: string): boolean {
    return this.#users.has(address);
  }

  /** Returns the undo. An address stays until each `add` of it is undone. */
  add(address: string): () => void {
    const adjust = (by: number): void => {
      const known = this.#users.size;
      const users = (this.#users.get(address) ?? 0) + by;
      if (users > 0) this.#users.set(address, users);
      else this.#users.delete(address);
      if (known !== this.#users.size) this.changed();
    };
    adjust(1);
    return () => adjust(-1);
  }
}

import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { getOrCreate } from '../util/collections.js';
import { keepAlive, systemClock } from './system-clock.js';

export interface LinkData {
  href: string;
  token: string | undefined;
  /** The id of the latest flush that is done. */
  flushed: Int32Array;
}

export type Command =
  | { type: 'publish'; subject: string; json: string }
  | { type: 'subscribe'; subject: string }
  | { type: 'unsubscribe'; subject: string }
  | { type: 'flush'; id: number };

export type LinkEvent =
  | { type: 'up' }
  | { type: 'down' }
  | { type: 'trouble'; cause: string }
  | { type: 'flushed'; id: number }
  | { type: 'message'; subject: string; json: string };

export interface LinkUser {
  subjects: string[];
  hear(event: LinkEvent): void;
}

const FLUSH_TIMEOUT_MS = 250;
const links = new Map<string, NatsLink>();

/**
 * A process's connection to NATS, which its agents share. The client runs in a thread, since it has
 * no way to unref its sockets and timers, and since only a thread can still send during `exit`.
 */
export class NatsLink {
  up = false;
  readonly #worker: Worker;
  readonly #flushed = new Int32Array(new SharedArrayBuffer(4));
  readonly #flushes = new Map<number, () => void>();
  readonly #users = new Set<LinkUser>();
  readonly #listeners = new Map<string, Set<LinkUser>>();
  #lastFlush = 0;
  #exiting = false;

  static to(url: URL, token: string | undefined): NatsLink {
    const key = JSON.stringify([url.href, token]);
    return getOrCreate(links, key, () => new NatsLink(key, url, token));
  }

  private constructor(
    private readonly key: string,
    url: URL,
    token: string | undefined,
  ) {
    const workerData: LinkData = { href: url.href, token, flushed: this.#flushed };
    // The application's preloads, ours among them, must not run again in the thread.
    const env = { ...process.env, NODE_OPTIONS: '' };
    this.#worker = new Worker(join(__dirname, 'nats-worker.js'), { workerData, env, execArgv: [] });
    this.#worker.on('message', (event: LinkEvent) => this.#hear(event));
    this.#worker.on('error', (error: Error) => {
      this.#hear({ type: 'trouble', cause: error.message });
      this.#hear({ type: 'down' });
    });
    this.#worker.unref();
    process.prependListener('exit', this.#exit);
  }

  add(user: LinkUser): void {
    this.#users.add(user);
    for (const subject of user.subjects) {
      if (!this.#listeners.has(subject)) this.#post({ type: 'subscribe', subject });
      getOrCreate(this.#listeners, subject, () => new Set()).add(user);
    }
  }

  /** Resolves once what the user has published is with the server, or is given up. */
  async remove(user: LinkUser): Promise<void> {
    if (!this.#users.delete(user)) return;
    for (const subject of user.subjects) {
      const listeners = this.#listeners.get(subject);
      listeners?.delete(user);
      if (listeners?.size) continue;
      this.#listeners.delete(subject);
      this.#post({ type: 'unsubscribe', subject });
    }
    const last = this.#users.size === 0;
    if (last) links.delete(this.key);
    if (this.up) await this.#flush();
    if (!last) return;
    process.off('exit', this.#exit);
    await this.#worker.terminate();
  }

  publish(subject: string, envelope: object): void {
    if (!this.up) return;
    this.#post({ type: 'publish', subject, json: JSON.stringify(envelope) });
    if (this.#exiting) this.#exit();
  }

  /** The event loop will not run again, so this blocks until the flush. After one timeout it gives up. */
  readonly #exit = (): void => {
    this.#exiting = true;
    const id = ++this.#lastFlush;
    this.#post({ type: 'flush', id });
    while (this.up) {
      const done = Atomics.load(this.#flushed, 0);
      if (done >= id) return;
      this.up = Atomics.wait(this.#flushed, 0, done, FLUSH_TIMEOUT_MS) !== 'timed-out';
    }
  };

  async #flush(): Promise<void> {
    const id = ++this.#lastFlush;
    const release = keepAlive(FLUSH_TIMEOUT_MS * 2);
    await new Promise<void>((resolve) => {
      this.#flushes.set(id, resolve);
      systemClock.after(FLUSH_TIMEOUT_MS, resolve);
      this.#post({ type: 'flush', id });
    });
    this.#flushes.delete(id);
    release();
  }

  #post(command: Command): void {
    this.#worker.postMessage(command);
  }

  #hear(event: LinkEvent): void {
    if (event.type === 'flushed') this.#flushes.get(event.id)?.();
    if (event.type === 'up' || event.type === 'down') this.up = event.type === 'up';
    const users = event.type === 'message' ? this.#listeners.get(event.subject) : this.#users;
    for (const user of users ?? []) user.hear(event);
  }
}

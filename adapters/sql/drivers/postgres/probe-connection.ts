import { realClock } from '../../../../src/index.js';
import { ignore } from '../../../../src/util/errors.js';
import type { PgClient } from './client.js';

const TIMEOUT_MS = 2000;
const IDLE_MS = 2000;

/** The settings that a pool makes its clients from. */
export interface ClientConfig {
  password?: unknown;
  stream?: unknown;
}

/** A connection outside the application's pool. It opens on demand, and keeps no process alive. */
export class ProbeConnection {
  readonly #create: () => PgClient;
  #client: PgClient | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #cancelTimer: (() => void) | undefined;
  #closed = false;

  constructor(model: PgClient, config: ClientConfig | undefined) {
    const Client = model.constructor as new (settings: object) => PgClient;
    const parameters = model.connectionParameters;
    this.#create = () =>
      new Client({
        ...parameters,
        // A client keeps only the result of a password function, which may have expired.
        password: typeof config?.password === 'function' ? config.password : parameters.password,
        stream: typeof config?.stream === 'function' ? config.stream : undefined,
        application_name: 'stillpoint',
        binary: false,
        query_timeout: undefined,
      });
  }

  /** The session id that the server gave at the start. */
  get pid(): number | null | undefined {
    return this.#client?.processID;
  }

  /** Runs a query with one JSON `answer`, after all that were asked before. */
  ask<T>(text: string, values: unknown[]): Promise<T> {
    const result = this.#last.then(() => this.#run<T>(text, values));
    this.#last = result.catch(ignore);
    return result;
  }

  close(): void {
    this.#closed = true;
    this.#hangUp();
  }

  async #run<T>(text: string, values: unknown[]): Promise<T> {
    if (this.#closed) throw new Error('the probe has closed');
    this.#after(TIMEOUT_MS, () => this.#client?.connection?.stream?.destroy?.());
    try {
      const client = this.#client ?? (await this.#open());
      // The application may have replaced the global parsers.
      const types = { getTypeParser: () => String };
      const { rows } = (await client.query({ text, values, types })) as {
        rows: [{ answer: string }];
      };
      this.#after(IDLE_MS, () => this.#hangUp());
      return JSON.parse(rows[0].answer) as T;
    } catch (error) {
      this.#hangUp();
      throw error;
    }
  }

  async #open(): Promise<PgClient> {
    const client = this.#create();
    this.#client = client;
    client.on('error', () => {
      if (this.#client === client) this.#hangUp();
    });
    const connected = client.connect();
    client.connection?.stream?.unref?.();
    await connected;
    return client;
  }

  #after(ms: number, action: () => void): void {
    this.#cancelTimer?.();
    this.#cancelTimer = realClock.after(ms, action);
  }

  #hangUp(): void {
    this.#cancelTimer?.();
    this.#client?.end().catch(ignore);
    this.#client = undefined;
  }
}

import type { AxiosConfig } from './axios-context.js';
import { serialised } from './bodies.js';

/** An interceptor may reject or take long, and a wave must not wait for it. */
const INTERCEPTORS_MS = 200;

/**
 * The body of one axios request as it is sent: after interceptors and `transformRequest`, and so
 * beyond the reach of whatever the application goes on to do to its object.
 */
export class AxiosBody {
  /** axios replaces its `data` with the serialised form. */
  #config: AxiosConfig | undefined;
  #pending: Promise<unknown> | undefined;
  #dispatched: (() => void) | undefined;

  /** A promise, if axios has not got that far. */
  read(): unknown {
    if (this.#config) {
      const { data } = this.#config;
      // Bytes may have been reused since.
      return typeof data === 'object' && data ? undefined : serialised(data);
    }
    this.#pending ??= new Promise<void>((resolve) => {
      this.#dispatched = resolve;
      setTimeout(resolve, INTERCEPTORS_MS).unref();
    })
      // With asynchronous interceptors, axios serialises a promise job later.
      .then()
      .then(() => this.#config && serialised(this.#config.data));
    return this.#pending;
  }

  /** The request interceptors are done with `config`. */
  dispatching(config: AxiosConfig): void {
    this.#config = config;
    this.#dispatched?.();
  }
}

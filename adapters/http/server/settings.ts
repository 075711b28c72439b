import type { HttpServerOptions, TimeReader } from '../options.js';

/** The options that a server adapter takes even if it is applied a second time, as under the hook. */
export class ServerSettings {
  time: TimeReader | undefined = undefined;
  unansweredMs: number | undefined = undefined;

  take({ time, unansweredMs }: HttpServerOptions): void {
    this.time = time ?? this.time;
    this.unansweredMs = unansweredMs ?? this.unansweredMs;
  }
}

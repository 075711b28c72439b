import type { HttpServerOptions, TimeReader } from '../options.js';

/** The options that can still be given after the hook has applied a server adapter. */
export class ServerSettings {
  time: TimeReader | undefined = undefined;
  unansweredMs: number | undefined = undefined;

  take({ time, unansweredMs }: HttpServerOptions): void {
    this.time = time ?? this.time;
    this.unansweredMs = unansweredMs ?? this.unansweredMs;
  }
}

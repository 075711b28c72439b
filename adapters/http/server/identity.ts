import type { IncomingMessage } from 'node:http';
import type { CallAlias } from '../../../src/index.js';
import { aliasesOf, type Head } from '../identity/aliases.js';
import {
  clientKey,
  contentOf,
  type Endpoints,
  pathOf,
  requestKey,
} from '../identity/connection.js';
import { type RequestTime, readOnce } from '../identity/times.js';
import type { TimeReader } from '../options.js';

/** Which request of which connection this is. */
export interface Position {
  /** Undefined if the connection was open before counting began. */
  readonly connection: { endpoints: Endpoints | undefined } | undefined;
  /** Counted from 1. */
  readonly ordinal: number;
}

/** A framework's better name for a request than its path. */
export interface Routing {
  /** Called only when the name is needed. */
  pattern(): string | undefined;
}

/** Names a request for people and for its caller's link. A base class costs no second object. */
export class RequestIdentity {
  routing: Routing | undefined = undefined;
  private readonly method: string | undefined;
  private readonly url: string;
  private readonly rawHeaders: readonly string[];
  private timeReader: TimeReader | undefined = undefined;
  private readTime: RequestTime | undefined = undefined;

  constructor(
    req: IncomingMessage,
    readonly position: Position,
  ) {
    this.method = req.method;
    // Routers rewrite `url` as they go.
    this.url = (req as { originalUrl?: string }).originalUrl ?? req.url ?? '/';
    // Middleware writes ids of its own into `headers`.
    this.rawHeaders = req.rawHeaders ?? [];
  }

  name(): string {
    return `${this.method} ${this.routing?.pattern() ?? pathOf(this.url)}`;
  }

  content(): string {
    return contentOf(this.method, this.url);
  }

  key(): string | undefined {
    const { connection, ordinal } = this.position;
    return connection?.endpoints && requestKey(connection.endpoints, 'server', ordinal);
  }

  aliases(): CallAlias[] {
    const { connection, ordinal } = this.position;
    const client = connection?.endpoints && clientKey(connection.endpoints, 'server', ordinal);
    return aliasesOf(this.readHead(), client);
  }

  readHead(): Head {
    return { method: this.method, url: this.url, headers: this.rawHeaders };
  }

  get time(): number | undefined {
    if (this.timeReader) this.readTime ??= readOnce(this.timeReader, this);
    return this.readTime?.();
  }

  protected readTimeWith(reader: TimeReader): void {
    if (reader !== this.timeReader) this.readTime = undefined;
    this.timeReader = reader;
  }
}

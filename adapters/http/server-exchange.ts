/** Tells a snapshot when a request reaches the application, and when and with what it is answered. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { AnyFunction, CallAlias, Channel, ReceiveOptions, Task } from '../../src/index.js';
import { aliasesOf } from './aliases.js';
import { BODY_BYTES_MAX } from './bodies.js';
import { clientKey, contentOf, pathOf, requestKey } from './connection.js';
import type { Arrival } from './server-ordinals.js';

/** Express's two only lead to `end`, unless middleware has made them wait. */
const ANSWERING_METHODS = ['end', 'write', 'flushHeaders', 'json', 'send'];

const NO_REQUEST = {} as IncomingMessage;
const NO_RESPONSE = {} as ServerResponse;

/** A framework's better name for a request than its path. */
export interface Routing {
  /** Called only when the name is needed. */
  pattern(): string | undefined;
}

/** One request and its response, as a task. */
export class Exchange implements ReceiveOptions {
  readonly deferred = true;
  readonly task: Task;
  /** The same request, to an agent that saw it earlier. */
  readonly other: Exchange | undefined;
  routing: Routing | undefined = undefined;
  /** Its client had left by the time it began. */
  gone = false;
  /** Read on arrival: once Express has changed a request's prototype, each access to it is slow. */
  readonly hasBody: boolean;
  private readonly method: string | undefined;
  private readonly url: string;
  private readonly rawHeaders: readonly string[];
  private socket: Socket | undefined;
  private received = false;
  private receivedAtEnd = false;
  private watching = false;
  /** Whether middleware has put an `end` of its own on the response. Kept only while watching. */
  private wrapped = false;
  private ended = false;
  /** The request's body, if a snapshot was under way when it arrived, and it is small. */
  private chunks: Buffer[] | undefined = undefined;
  private bytes = 0;

  constructor(
    readonly owner: object,
    private readonly channel: Channel,
    public req: IncomingMessage,
    private res: ServerResponse,
    readonly arrival: Arrival,
  ) {
    this.method = req.method;
    // Routers rewrite `url` as they go.
    this.url = (req as { originalUrl?: string }).originalUrl ?? req.url ?? '/';
    const { headers } = req;
    const length = headers?.['content-length'];
    this.other = arrival.exchange;
    this.socket = req.socket;
    // Middleware writes ids of its own into `headers`.
    this.rawHeaders = req.rawHeaders ?? [];
    this.hasBody =
      (length !== undefined && Number(length) > 0) || headers?.['transfer-encoding'] !== undefined;
    this.task = channel.receive(this);
    if (channel.recording) this.chunks = [];
  }

  name(): string {
    return `${this.method} ${this.routing?.pattern() ?? pathOf(this.url)}`;
  }

  content(): string {
    return contentOf(this.method, this.url);
  }

  key(): string | undefined {
    const { connection, ordinal } = this.arrival;
    return connection?.endpoints && requestKey(connection.endpoints, 'server', ordinal);
  }

  aliases(): CallAlias[] {
    const { method, url, rawHeaders, arrival } = this;
    const endpoints = arrival.connection?.endpoints;
    const client = endpoints && clientKey(endpoints, 'server', arrival.ordinal);
    return aliasesOf({ method, url, headers: rawHeaders }, client);
  }

  answered(): boolean {
    return this.isAnswered() || this.socket?.destroyed === true;
  }

  onRecord(): void {
    this.watchAnswer();
  }

  /** A plain listener is about to run. One that is given a body is taken to act once it has read it. */
  listenerStarts(): void {
    this.prepare();
    this.receivedAtEnd = this.hasUnreadBody();
  }

  /** Only now is it known whether the listener was a framework, which tells of its own handlers. */
  listenerReturned(): void {
    if (!this.routing && !this.receivedAtEnd) this.receive();
  }

  /**
   * A framework is about to call a handler. A `final` one has nobody to pass the request on to.
   * If this returns true, call `handlerReturned` in the same turn.
   */
  handlerStarts(routed: boolean, final: boolean): boolean {
    this.prepare();
    if (this.received) return false;
    this.receivedAtEnd = false;
    if (!routed && !final) return false;
    // Before an unread body, a handler that is not final is a parser or leads up to one.
    if (this.hasUnreadBody()) return final;
    this.markReceived();
    return false;
  }

  handlerReturned(): void {
    if (this.req.readableFlowing === null) this.receive();
    else this.receivedAtEnd = true;
  }

  /** Hears each event of the request and the response, after its listeners. */
  emitted(event: string, chunk: unknown): void {
    if (event === 'end' && this.receivedAtEnd) this.receive();
    // An answer that went round the watched methods, as through a reference saved earlier.
    else if (event === 'prefinish') this.task.respond();
    else if (event === 'data' && this.chunks) this.keep(chunk);
  }

  /** The response is over, and so is the task once its handlers are. */
  close(): void {
    this.task.end();
    if (!this.received || this.watching) return;
    // Sockets and timers that began in the task outlive it, and must not keep its request alive.
    this.req = NO_REQUEST;
    this.res = NO_RESPONSE;
    this.socket = undefined;
    this.ended = this.watching = true;
  }

  private keep(chunk: unknown): void {
    const isBytes = Buffer.isBuffer(chunk);
    if (isBytes || typeof chunk === 'string') {
      this.bytes += chunk.length;
      const encoding = this.req.readableEncoding ?? undefined;
      if (this.bytes <= BODY_BYTES_MAX) {
        this.chunks?.push(isBytes ? Buffer.from(chunk) : Buffer.from(chunk, encoding));
        return;
      }
    }
    this.chunks = undefined;
  }

  private receive(): void {
    this.prepare();
    this.markReceived();
  }

  private markReceived(): void {
    this.received = true;
    this.task.received();
  }

  /** A wrapper can hold an answer back, and a snapshot that began just then could not tell. */
  private prepare(): void {
    if (this.channel.recording || Object.hasOwn(this.res, 'end')) this.watchAnswer();
  }

  private hasUnreadBody(): boolean {
    return this.hasBody && this.req.readableEnded === false;
  }

  body(): unknown {
    const { req } = this;
    if (!this.hasBody) return null;
    // Express 4 sets `body` to an empty object even if no parser reads it.
    if (!req.readableEnded) return undefined;
    const { body } = req as { body?: unknown };
    if (body !== undefined) return body;
    const isPlain = this.bytes > 0 && !req.headers['content-encoding'];
    return isPlain && this.chunks ? Buffer.concat(this.chunks) : undefined;
  }

  private isAnswered(): boolean {
    const { res } = this;
    // A stream that is piped in will answer, whatever the handler goes on to await.
    if (this.ended || res.writableEnded || res.listenerCount('unpipe') > 0) return true;
    // `writeHead` alone sends nothing, unless middleware such as compression is holding the rest back.
    const flushed = (res as { _headerSent?: boolean })._headerSent !== false;
    const wrapped = this.watching ? this.wrapped : Object.hasOwn(res, 'end');
    return res.headersSent && (flushed || wrapped);
  }

  /** Accessors keep us outside whatever wrappers middleware assigns, before or after. */
  private watchAnswer(): void {
    if (this.watching) return;
    const { res } = this;
    this.watching = true;
    this.wrapped = Object.hasOwn(res, 'end');
    for (const name of ANSWERING_METHODS) {
      if (!(name in res)) continue;
      const enumerable = Object.hasOwn(res, name);
      let method = enumerable ? this.watched(name, Reflect.get(res, name)) : undefined;
      Reflect.defineProperty(res, name, {
        configurable: true,
        enumerable,
        // Express changes the prototype as the request passes from app to app.
        get: () => method ?? this.watched(name, Object.getPrototypeOf(res)[name]),
        set: (value: unknown) => {
          this.wrapped ||= name === 'end';
          method = this.watched(name, value);
        },
      });
    }
  }

  private watched(name: string, method: unknown): unknown {
    if (typeof method !== 'function') return method;
    return new Proxy(method as AnyFunction, {
      apply: (_, self: unknown, args: unknown[]): unknown => {
        const [given] = args;
        if (name === 'json' || name === 'send') {
          const result: unknown = Reflect.apply(method, self, args);
          this.task.respond(() => given ?? null);
          return result;
        }
        const isWhole = name === 'end';
        this.ended ||= isWhole;
        this.task.respond(() => {
          if (!isWhole || this.res.hasHeader('content-encoding')) return undefined;
          return typeof given === 'function' ? null : given || null;
        });
        return Reflect.apply(method, self, args);
      },
    });
  }
}

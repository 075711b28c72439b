/** Follows one request: when it reaches the application, and when and with what it is answered. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { CallAlias, Channel, ReceiveOptions, Task } from '../../../src/index.js';
import { BODY_BYTES_MAX } from '../client/bodies.js';
import { aliasesOf } from '../identity/aliases.js';
import { clientKey, contentOf, pathOf, requestKey } from '../identity/connection.js';
import { timeOf } from '../identity/times.js';
import type { TimeReader } from '../options.js';
import type { Arrivals } from './arrivals.js';
import type { AnsweringMethod } from './methods.js';
import type { Arrival } from './ordinals.js';
import type { ServerSettings } from './settings.js';
import { UNANSWERED_MS } from './unanswered.js';
import { type WrappedMethod, watchWrappers } from './wrappers.js';

interface Emitter {
  _events?: Record<string, unknown>;
}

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
  /** An earlier exchange that has the same response. */
  sibling: Exchange | undefined = undefined;
  /** The application has ended or destroyed the response, or has begun to stream it. */
  hasAnswered = false;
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
  /** A snapshot has taken note of it, and may yet ask for its body. */
  private noted = false;
  /** The application has called `end`, though a wrapper may be holding that back. */
  private ended = false;
  /** The response has closed, or has lost its connection. */
  private closed = false;
  /** Whether the connection was up when the latest handler started. */
  private wasUp = false;
  private unansweredMs = UNANSWERED_MS;
  private timeReader: TimeReader | undefined = undefined;
  private knownTime: number | null | undefined = undefined;
  /** The request's body, if a snapshot was under way when it arrived, and it is small. */
  private chunks: Buffer[] | undefined = undefined;
  private bytes = 0;

  constructor(
    readonly owner: Arrivals,
    private readonly channel: Channel,
    public req: IncomingMessage,
    private res: ServerResponse,
    readonly arrival: Arrival,
    private readonly connected: boolean,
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

  get time(): number | undefined {
    const { timeReader, method, url, rawHeaders: headers } = this;
    if (timeReader && this.knownTime === undefined) {
      this.knownTime = timeOf(timeReader, { method, url, headers });
    }
    return this.knownTime ?? undefined;
  }

  answered(): boolean {
    return this.closed || this.isOnItsWay() || this.socket?.destroyed === true;
  }

  abandoned(): boolean {
    return this.closed && !this.hasAnswered;
  }

  onRecord(): void {
    this.noted = true;
    watchWrappers(this.res);
  }

  /** Takes the settings of an adapter that it passes through. An app's come after its server's. */
  configure({ time, unansweredMs }: ServerSettings): void {
    if (unansweredMs !== undefined) this.unansweredMs = unansweredMs;
    if (!time || time === this.timeReader) return;
    this.timeReader = time;
    this.knownTime = undefined;
  }

  /** A plain listener is about to run. One that is given a body is taken to act once it has read it. */
  listenerStarts(): void {
    this.applicationStarts();
    this.receivedAtEnd = this.hasUnreadBody();
  }

  /** Only now is it known whether the listener was a framework, which tells of its own handlers. */
  listenerReturned(): void {
    this.applicationReturned();
    if (!this.routing && !this.receivedAtEnd) this.receive();
  }

  /**
   * A framework is about to call a handler. A `final` one has nobody to pass the request on to.
   * Give the result to `handlerReturned`, in the same turn.
   */
  handlerStarts(routed: boolean, final: boolean): boolean {
    this.applicationStarts();
    if (this.received) return false;
    this.receivedAtEnd = false;
    if (!routed && !final) return false;
    // Before an unread body, a handler that is not final is a parser or leads up to one.
    if (this.hasUnreadBody()) return final;
    this.markReceived();
    return false;
  }

  handlerReturned(undecided: boolean): void {
    this.applicationReturned();
    if (!undecided) return;
    if (this.req.readableFlowing === null) this.receive();
    else this.receivedAtEnd = true;
  }

  /** With no body, a request's events come in the context that asked for them, or tell of an abort. */
  get followsRequest(): boolean {
    return (this.hasBody || !this.connected) && !this.owner.kit.closed;
  }

  /**
   * A response's events come from the connection, whose context is not the request's. Entering a
   * context costs more than most events do, so it is skipped where nobody but Node listens.
   */
  needsContext(response: Emitter, event: unknown): boolean {
    if (event === 'prefinish' || this.owner.kit.closed) return false;
    if (event === 'close') return response._events?.close !== undefined;
    if (event !== 'finish' || !this.arrival.connection) return true;
    // A server has one listener of its own, which goes on to end and close the request.
    const ofRequest = (this.req as Emitter)._events;
    return (
      typeof response._events?.finish !== 'function' ||
      ofRequest?.close !== undefined ||
      ofRequest?.end !== undefined
    );
  }

  /** Hears each event of the request, after its listeners. */
  requestEmitted(event: unknown, chunk: unknown): void {
    if (event === 'end' && this.receivedAtEnd) this.receive();
    else if (event === 'data' && this.chunks) this.keep(chunk);
  }

  /** Hears each event of the response, after its listeners. */
  responseEmitted(event: unknown): void {
    if (event === 'close') this.close();
    // An answer that went round the watched methods, as through a reference saved earlier.
    else if (event === 'prefinish') this.task.respond();
    if (event === 'prefinish' || event === 'finish' || event === 'pipe') this.markAnswered();
    if (event === 'finish' && !this.connected) this.close();
  }

  /** The application is calling a method of the response, or a wrapper of one, with `given`. */
  answering(name: AnsweringMethod | WrappedMethod, given: unknown): void {
    if (name === 'destroy') {
      // Newer versions of Node destroy the pipelined responses themselves, as their connection closes.
      if (this.closed || !this.socket?.destroyed) this.markAnswered();
      return;
    }
    this.ended ||= name === 'end';
    this.task.respond(this.channel.recording ? () => this.replyOf(name, given) : undefined);
  }

  /** A task that has outlived its connection was waiting for this. */
  markAnswered(): void {
    if (this.hasAnswered) return;
    this.hasAnswered = true;
    if (this.closed) this.owner.unanswered.end(this.task);
  }

  /**
   * The response is over. So is the task once its handlers are, unless the application has yet to
   * answer: it may be at work in callbacks, which no promise shows.
   */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.hasAnswered ||= this.res.writableEnded === true;
    if (this.hasAnswered || this.owner.kit.closed) this.task.end();
    else this.owner.unanswered.keep(this.task, this.unansweredMs);
    if (this.noted) return;
    // Sockets and timers that began in the task outlive it, and must not keep its request alive.
    if (this.received || !this.hasBody) this.req = NO_REQUEST;
    this.res = NO_RESPONSE;
    this.socket = undefined;
  }

  private replyOf(name: WrappedMethod, given: unknown): unknown {
    if (name === 'json' || name === 'send') return given ?? null;
    if (name !== 'end' || this.res.hasHeader?.('content-encoding')) return undefined;
    return typeof given === 'function' ? null : given || null;
  }

  private applicationStarts(): void {
    this.wasUp = this.socket?.destroyed === false;
    this.prepare();
  }

  private applicationReturned(): void {
    // No client can leave in the middle of a turn, so the application has hung up on purpose.
    if (this.wasUp && this.socket?.destroyed) this.markAnswered();
    this.wasUp = false;
    this.prepare();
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

  /**
   * A wrapper can hold an answer back, and a snapshot that began just then could not tell. That
   * matters only if the agent has a state for the answer to be out of step with.
   */
  private prepare(): void {
    const { channel, res } = this;
    if (channel.recording || (channel.hasState && Object.hasOwn(res, 'end'))) watchWrappers(res);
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

  /** Whether the caller will get its response whatever the handler does next. */
  private isOnItsWay(): boolean {
    const { res } = this;
    // A stream that is piped in will answer, whatever the handler goes on to await.
    if (this.ended || res.writableEnded || res.listenerCount('unpipe') > 0) return true;
    // `writeHead` alone sends nothing, unless middleware such as compression is holding the rest back.
    const flushed = (res as { _headerSent?: boolean })._headerSent !== false;
    return res.headersSent && (flushed || Object.hasOwn(res, 'end'));
  }
}

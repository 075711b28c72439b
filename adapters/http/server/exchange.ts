import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Channel, ReceiveOptions, Task } from '../../../src/index.js';
import { type AnswerMethod, BodyCopy, replyOf, requestBodyOf } from './bodies.js';
import { type Position, RequestIdentity } from './identity.js';
import type { ServerSettings } from './settings.js';
import { UNANSWERED_MS, type Unanswered } from './unanswered.js';

/** What an exchange needs from the agent's `Arrivals`. */
export interface ExchangeOwner {
  /** The agent has closed. */
  readonly closed: boolean;
  readonly unanswered: Unanswered;
  watchWrappers(res: ServerResponse): void;
}

const NO_REQUEST = {} as IncomingMessage;
const NO_RESPONSE = {} as ServerResponse;

/** One request as a task. It tracks when the application receives the request, and when it answers. */
export class Exchange extends RequestIdentity implements ReceiveOptions {
  readonly deferred = true;
  readonly task: Task;
  /** An earlier exchange that has the same response. */
  sibling: Exchange | undefined = undefined;
  /** The application has ended or destroyed the response, or has begun to stream it. */
  hasAnswered = false;
  /** The client had left before the task began. */
  gone = false;
  /** Read on arrival: once Express has changed a request's prototype, each access to it is slow. */
  readonly hasBody: boolean;
  private socket: Socket | undefined;
  private received = false;
  /** The request will count as received when its body has been read. */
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
  /** Kept only if a snapshot was under way when the request arrived. */
  private readonly bodyCopy: BodyCopy | undefined;

  constructor(
    readonly owner: ExchangeOwner,
    private readonly channel: Channel,
    public req: IncomingMessage,
    private res: ServerResponse,
    position: Position,
    /** The exchange of the same request in an agent that saw it earlier. */
    readonly other: Exchange | undefined,
    /** False for a made-up request that has no real socket. */
    readonly connected: boolean,
  ) {
    super(req, position);
    const { headers } = req;
    const length = headers?.['content-length'];
    this.socket = req.socket;
    this.hasBody =
      (length !== undefined && Number(length) > 0) || headers?.['transfer-encoding'] !== undefined;
    this.task = channel.receive(this);
    if (channel.recording) this.bodyCopy = new BodyCopy();
  }

  body(): unknown {
    return this.hasBody ? requestBodyOf(this.req, this.bodyCopy) : null;
  }

  answered(): boolean {
    return this.closed || this.isOnItsWay() || this.socket?.destroyed === true;
  }

  abandoned(): boolean {
    return this.closed && !this.hasAnswered;
  }

  onRecord(): void {
    this.noted = true;
    this.owner.watchWrappers(this.res);
  }

  /** Takes the settings of an adapter that it passes through. An app's come after its server's. */
  configure({ time, unansweredMs }: ServerSettings): void {
    if (unansweredMs !== undefined) this.unansweredMs = unansweredMs;
    if (time) this.readTimeWith(time);
  }

  /** A server's listener is about to run. A request with a body counts as received once that is read. */
  listenerStarts(): void {
    this.applicationStarts();
    this.receivedAtEnd = this.hasUnreadBody();
  }

  /** If the listener turned out to be a framework, `handlerStarts` decides when it is received. */
  listenerReturned(): void {
    this.applicationReturned();
    if (!this.routing && !this.receivedAtEnd) this.receive();
  }

  /**
   * A framework is about to call a handler. A `final` one has nobody to pass the request on to.
   * Returns true if receipt depends on whether it reads the body. Pass that to `handlerReturned`.
   */
  handlerStarts(routed: boolean, final: boolean): boolean {
    this.applicationStarts();
    if (this.received) return false;
    this.receivedAtEnd = false;
    if (!routed && !final) return false;
    // While the body is unread, a handler that is not final is a parser or comes before one.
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

  /** Hears each event of the request, after its listeners. */
  requestEmitted(event: unknown, chunk: unknown): void {
    if (event === 'end' && this.receivedAtEnd) this.receive();
    else if (event === 'data') this.bodyCopy?.add(chunk, this.req.readableEncoding);
  }

  /** Hears each event of the response, after its listeners. */
  responseEmitted(event: unknown): void {
    if (event === 'close') this.close();
    // This catches an answer that bypassed the patched methods, as through a saved reference.
    else if (event === 'prefinish') this.task.respond();
    if (event === 'prefinish' || event === 'finish' || event === 'pipe') this.markAnswered();
    if (event === 'finish' && !this.connected) this.close();
  }

  /** The application is calling a method of the response, or a wrapper of one, with `given`. */
  answering(name: AnswerMethod | 'destroy', given: unknown): void {
    if (name === 'destroy') {
      // Newer versions of Node destroy the pipelined responses themselves, as their connection closes.
      if (this.closed || !this.socket?.destroyed) this.markAnswered();
      return;
    }
    this.ended ||= name === 'end';
    this.task.respond(this.channel.recording ? () => replyOf(this.res, name, given) : undefined);
  }

  /** Notes the answer, and ends the task if its connection has closed already. */
  markAnswered(): void {
    if (this.hasAnswered) return;
    this.hasAnswered = true;
    if (this.closed) this.owner.unanswered.end(this.task);
  }

  /**
   * The response has closed, so the task ends when its handlers do. If the application has yet to
   * answer, the task is kept, since it may be at work in callbacks that no promise shows.
   */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.hasAnswered ||= this.res.writableEnded === true;
    if (this.hasAnswered || this.owner.closed) this.task.end();
    else this.owner.unanswered.keep(this.task, this.unansweredMs);
    if (this.noted) return;
    // Sockets and timers that began in the task outlive it, and must not keep its request alive.
    if (this.received || !this.hasBody) this.req = NO_REQUEST;
    this.res = NO_RESPONSE;
    this.socket = undefined;
  }

  private applicationStarts(): void {
    this.wasUp = this.socket?.destroyed === false;
    this.checkWrappers();
  }

  private applicationReturned(): void {
    // No client can leave in the middle of a turn, so the application has hung up on purpose.
    if (this.wasUp && this.socket?.destroyed) this.markAnswered();
    this.wasUp = false;
    this.checkWrappers();
  }

  private receive(): void {
    this.checkWrappers();
    this.markReceived();
  }

  private markReceived(): void {
    this.received = true;
    this.task.received();
  }

  /**
   * A snapshot that begins while middleware is holding an answer back would miss that answer. So
   * wrappers are watched in advance too, but only if the agent has state for a snapshot to read.
   */
  private checkWrappers(): void {
    const { channel, owner, res } = this;
    if (channel.recording || (channel.hasState && Object.hasOwn(res, 'end')))
      owner.watchWrappers(res);
  }

  private hasUnreadBody(): boolean {
    return this.hasBody && this.req.readableEnded === false;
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

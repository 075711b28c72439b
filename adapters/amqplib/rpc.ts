import { createHash } from 'node:crypto';
import { type AdapterKit, type Link, realClock, type Wait } from '../../src/index.js';
import { DIRECT_REPLY, type Fields, type Message, type Properties } from './library.js';
import type { Depth } from './probe.js';
import type { Session } from './session.js';

/** Beyond this the oldest is forgotten, and so can move. */
const MAX_CALLS = 10_000;
/** A call that is answered sooner costs the broker nothing extra. Queues change with no event. */
const LOOK_EVERY_MS = 200;

interface Call {
  wait: Wait;
  link: Link;
  session: Session;
  sender: object;
  /** Known only if it was sent through the default exchange. */
  queue: string | undefined;
  replyTo: string;
  since: number;
  blocked: boolean;
}

export interface Request {
  key(): string | undefined;
  answered: boolean;
}

const idOf = (replyTo: string, correlationId: unknown): string => `${replyTo}\n${correlationId}`;

/** Ids get forwarded down a chain of calls, and may be mere counters, so the route is part of it. */
function keyOf(session: Session, route: Fields, properties: Properties): () => string | undefined {
  const { exchange, routingKey } = route;
  const { correlationId, replyTo = '' } = properties;
  return () => {
    const { broker } = session.watches;
    if (broker === undefined) return undefined;
    const back = replyTo.startsWith(DIRECT_REPLY) ? DIRECT_REPLY : replyTo;
    const parts = JSON.stringify([broker, exchange, routingKey, back, correlationId]);
    return `amqp:${createHash('sha256').update(parts).digest('base64url')}`;
  };
}

/** Requests and replies of one agent, paired by `replyTo` and `correlationId`. */
export class Calls {
  readonly #calls = new Map<string, Call>();
  /** Requests that arrived here and have not been answered. */
  readonly #requests = new Map<string, Request>();
  /** How many consumers each queue has here. */
  readonly #consumed = new Map<string, number>();
  #following = false;
  #looking: Promise<void> | undefined;

  constructor(private readonly kit: AdapterKit) {}

  /** Returns the undo. */
  consume(queue: string): () => void {
    this.#consumed.set(queue, (this.#consumed.get(queue) ?? 0) + 1);
    return () => {
      const left = (this.#consumed.get(queue) ?? 1) - 1;
      if (left > 0) this.#consumed.set(queue, left);
      else {
        this.#consumed.delete(queue);
        for (const [id, call] of this.#calls) if (call.replyTo === queue) this.#end(id);
      }
    };
  }

  /** A direct reply can only come on the channel that asked. Any other comes on its consumer's. */
  channelClosed(sender: object): void {
    for (const [id, call] of this.#calls) {
      if (call.sender === sender && call.replyTo === DIRECT_REPLY) this.#end(id);
    }
  }

  sent(
    session: Session,
    sender: object,
    queue: string | undefined,
    route: Fields,
    properties: Properties,
  ): void {
    const { correlationId, replyTo } = properties;
    const answers = idOf(route.routingKey, correlationId);
    const request = this.#requests.get(answers);
    if (request) {
      request.answered = true;
      this.#requests.delete(answers);
    } else if (replyTo && this.#consumed.has(replyTo)) {
      const id = idOf(replyTo, correlationId);
      this.#end(id);
      // A routing key for an exchange may carry the application's data.
      const target = queue ?? `exchange ${route.exchange}`;
      const wait = session.channel.call({
        label: `reply from ${target}`,
        callback: true,
        endsWithTask: true,
      });
      if (wait.ended) return;
      const link = { key: keyOf(session, route, properties) };
      wait.link(link);
      const since = realClock.now();
      this.#calls.set(id, { wait, link, session, sender, queue, replyTo, since, blocked: false });
      if (this.#calls.size > MAX_CALLS) this.#end(this.#calls.keys().next().value as string);
      if (!this.#following) this.kit.control(() => void this.#follow());
    }
  }

  /** Returns the request, if the message is one. */
  received(
    session: Session,
    queue: string | undefined,
    { fields, properties }: Message,
  ): Request | undefined {
    const { correlationId, replyTo } = properties;
    const id = idOf(queue ?? '', correlationId);
    // One queue may carry both the request and its reply.
    const isRequest = replyTo === queue && this.#calls.get(id)?.queue === queue;
    if (!isRequest) this.#end(id);
    if (!replyTo) return undefined;
    const request = { key: keyOf(session, fields, properties), answered: false };
    this.#requests.set(idOf(replyTo, correlationId), request);
    if (this.#requests.size > MAX_CALLS) {
      this.#requests.delete(this.#requests.keys().next().value as string);
    }
    return request;
  }

  #end(id: string): void {
    this.#calls.get(id)?.wait.end();
    this.#calls.delete(id);
  }

  async #follow(): Promise<void> {
    this.#following = true;
    while (this.#calls.size > 0 && !this.kit.closed) {
      await realClock.sleep(LOOK_EVERY_MS);
      await this.#verify().catch(() =>
        this.kit.warn('the amqplib adapter could not follow a call.'),
      );
    }
    this.#following = false;
  }

  /** A look that began earlier is not fresh, so this takes its turn after it. */
  readonly #verify = (): Promise<void> => {
    const look = (): Promise<void> => this.#look();
    this.#looking = this.#looking?.then(look, look) ?? look();
    return this.#looking;
  };

  async #look(): Promise<void> {
    const asked = new Map<string, Promise<Depth | undefined>>();
    const backlog = async (
      { watches, probe }: Session,
      queue: string,
    ): Promise<Depth | undefined> => {
      if (!watches.queue(queue)) return undefined;
      const key = watches.keyOf(queue);
      if (!asked.has(key))
        asked.set(
          key,
          probe.depth(queue).catch(() => undefined),
        );
      const depth = await asked.get(key);
      return depth && depth.pending > 0 && depth.consumers > 0 ? depth : undefined;
    };
    const now = realClock.now();
    for (const [id, call] of [...this.#calls]) {
      if (call.wait.ended && this.#calls.get(id) === call) this.#calls.delete(id);
      if (call.wait.ended || now - call.since < LOOK_EVERY_MS / 2) continue;
      // Wherever the request is, its reply has to get through the reply queue.
      const replies = await backlog(call.session, call.replyTo);
      const queue = replies ? call.replyTo : this.#requests.has(id) ? undefined : call.queue;
      const depth = queue === undefined ? undefined : await backlog(call.session, queue);
      if (queue !== undefined && depth)
        this.#block(call, queue, depth, replies ? 'reply' : 'request');
      else if (call.blocked) call.wait.link(call.link);
      call.blocked = depth !== undefined;
    }
  }

  #block({ wait, session }: Call, queue: string, { consumers }: Depth, what: string): void {
    wait.blockOn({
      name: queue,
      kind: 'queue',
      heldBy: [],
      servedBy: { key: session.watches.keyOf(queue), consumers },
      doubt: `the ${what} is taken to be among the messages that wait in queue "${queue}"`,
      verify: this.#verify,
    });
  }
}

import { hash } from 'node:crypto';
import {
  type AdapterKit,
  type Channel,
  type Link,
  realClock,
  type SharedLock,
  type Wait,
} from '../../src/index.js';
import { trim } from '../../src/util/collections.js';
import { LockPoller } from '../toolkit/lock-poller.js';
import { DIRECT_REPLY, type Fields, type Message, type Properties } from './library.js';
import type { Depth, Probe } from './probe.js';
import type { UsedQueues } from './used-queues.js';

/** Beyond this many calls the oldest is forgotten, and its task counts as able to move. */
const MAX_CALLS = 10_000;
const LOOK_EVERY_MS = 200;
/** A call that is younger than this is not asked about. */
const YOUNG_MS = 100;

/** The parts of a session that calls need. */
export interface Caller {
  channel: Channel;
  queues: UsedQueues;
  probe: Probe;
}

interface Call {
  id: string;
  wait: Wait;
  link: Link;
  session: Caller;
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

/** The key includes the route, because correlation ids may be forwarded or be simple counters. */
function keyOf(session: Caller, route: Fields, properties: Properties): () => string | undefined {
  const { exchange, routingKey } = route;
  const { correlationId, replyTo = '' } = properties;
  return () => {
    const { broker } = session.queues;
    if (broker === undefined) return undefined;
    const back = replyTo.startsWith(DIRECT_REPLY) ? DIRECT_REPLY : replyTo;
    const parts = JSON.stringify([broker, exchange, routingKey, back, correlationId]);
    return `amqp:${hash('sha256', parts, 'base64url')}`;
  };
}

/** Requests and replies of one agent, paired by `replyTo` and `correlationId`. */
export class Calls {
  readonly #calls = new Map<string, Call>();
  /** Requests that arrived here and have not been answered. */
  readonly #requests = new Map<string, Request>();
  /** How many consumers each queue has here. */
  readonly #consumed = new Map<string, number>();
  readonly #poller: LockPoller<Call>;

  constructor(kit: AdapterKit) {
    this.#poller = new LockPoller(kit, {
      firstLookMs: LOOK_EVERY_MS,
      pauseMs: [LOOK_EVERY_MS, LOOK_EVERY_MS],
      serial: true,
      read: (calls) => this.#read(calls),
      unblock,
      warning: 'the amqplib adapter could not follow a call.',
    });
  }

  /** Notes a consumer of `queue`. Returns a function to call when it stops. */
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

  /** Ends the calls that await a direct reply, which can only come on the channel that asked. */
  channelClosed(sender: object): void {
    for (const [id, call] of this.#calls) {
      if (call.sender === sender && call.replyTo === DIRECT_REPLY) this.#end(id);
    }
  }

  sent(
    session: Caller,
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
      const call = { id, wait, link, session, sender, queue, replyTo, since, blocked: false };
      this.#calls.set(id, call);
      this.#poller.add(call, YOUNG_MS);
      if (this.#calls.size > MAX_CALLS) this.#end(this.#calls.keys().next().value as string);
    }
  }

  /** Returns the request, if the message is one. */
  received(
    session: Caller,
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
    trim(this.#requests, MAX_CALLS);
    return request;
  }

  #end(id: string): void {
    const call = this.#calls.get(id);
    if (!call) return;
    call.wait.end();
    this.#calls.delete(id);
    this.#poller.delete(call);
  }

  async #read(calls: Call[]): Promise<(call: Call) => void> {
    const depths = new Map<string, Depth | undefined>();
    const backlog = async (
      { session }: Call,
      queue: string,
      what: string,
    ): Promise<SharedLock | undefined> => {
      if (!session.queues.queue(queue)) return undefined;
      const key = session.queues.keyOf(queue);
      if (!depths.has(key))
        depths.set(key, await session.probe.depth(queue).catch(() => undefined));
      const depth = depths.get(key);
      if (!depth?.pending || !depth.consumers) return undefined;
      return {
        name: queue,
        kind: 'queue',
        heldBy: [],
        servedBy: { key, consumers: depth.consumers },
        doubt: `the ${what} is taken to be among the messages that wait in queue "${queue}"`,
        verify: this.#poller.verify,
      };
    };
    const locks = new Map<Call, SharedLock | undefined>();
    const now = realClock.now();
    for (const call of calls) {
      if (call.wait.ended && this.#calls.get(call.id) === call) this.#end(call.id);
      if (call.wait.ended || now - call.since < YOUNG_MS) continue;
      // Wherever the request is, its reply has to get through the reply queue.
      let lock = await backlog(call, call.replyTo, 'reply');
      if (call.queue !== undefined && !this.#requests.has(call.id))
        lock ??= await backlog(call, call.queue, 'request');
      locks.set(call, lock);
    }
    return (call) => {
      const lock = locks.get(call);
      if (!lock) return unblock(call);
      call.blocked = true;
      call.wait.blockOn(lock);
    };
  }
}

/** Points the call's wait back at the handler of its request. */
function unblock(call: Call): void {
  if (call.blocked) call.wait.link(call.link);
  call.blocked = false;
}

import {
  type AdapterKit,
  type AdapterOptions,
  type Agent,
  type AnyFunction,
  type Hold,
  type Resource,
  realClock,
  type Task,
} from '../../src/index.js';
import { intercept, onCall } from '../toolkit/around.js';
import { flushChannel } from './flush.js';
import {
  ACK,
  CONSUME,
  type Fields,
  type Frame,
  GET,
  GET_OK,
  type Message,
  NACK,
  offsetOf,
  type Properties,
  QOS,
  QUEUE_DECLARE,
  QUEUE_DELETE,
  QUEUE_PURGE,
  type RawChannel,
  RECOVER,
  REJECT,
  type Reader,
  STREAM_OFFSET,
} from './library.js';
import type { MessageSession, Messages } from './messages.js';
import { isProbe } from './probe.js';
import { runConsumer } from './run-consumer.js';

/** The parts of a session that its channels need. */
type ChannelSession = MessageSession & {
  messages: Messages;
  trackers: Set<ChannelTracker>;
  shared: { agent: Agent };
  options: AdapterOptions;
};

interface Consumer {
  reader: Reader;
  queue: string;
  noAck: boolean;
  /** The prefetch limits that its deliveries count against. */
  limits: Resource[];
  undo: (() => void)[];
}

type Fate = 'done' | 'requeued' | 'rejected';

interface Unacked {
  task: Task;
  holds: Hold[];
  queue: string;
  content?: Buffer;
  time?: number | undefined;
  requeued?: boolean;
  consumer?: Consumer;
}

/** Mirrors one channel: its consumers, its prefetch, and what it has yet to acknowledge. */
export class ChannelTracker {
  readonly #consumers = new Map<string, Consumer>();
  /** By delivery tag, in rising order. */
  readonly #unacked = new Map<number, Unacked>();
  #prefetch = 0;
  #channelPrefetch = 0;
  #channelLimit: Resource | undefined;
  #lastDeclared = '';
  #unflushed = false;
  /** How many of the application's publishes are still to be confirmed. */
  #confirming = 0;
  /** Whether the channel has published to a queue that may be late to count the message. */
  #lagging = false;

  constructor(
    private readonly session: ChannelSession,
    private readonly kit: AdapterKit,
    private readonly raw: RawChannel,
  ) {
    if (raw.consumers.size > 0) {
      kit.warn(
        'an amqplib consumer began before instrumentAmqplib, so its queue, prefetch and acknowledgements are not seen.',
      );
    }
    this.#watchSending();
    this.#watchRequests();
    this.#watchDeliveries();
    const close = kit.guard(() => this.#close());
    raw.prependListener('close', close);
    kit.onClose(() => {
      raw.off('close', close);
      close();
    });
    session.trackers.add(this);
  }

  flushOutgoing(): Promise<void> | undefined {
    if (!this.#unflushed) return undefined;
    this.#unflushed = false;
    return flushChannel(this.raw);
  }

  flushIncoming(): Promise<void> | undefined {
    return this.#unflushed || this.raw.consumers.size > 0 ? flushChannel(this.raw) : undefined;
  }

  #watchSending(): void {
    const { kit, raw, session } = this;
    onCall(kit, raw, 'sendMessage', (fields: Fields, properties: Properties, content: Buffer) => {
      this.#unflushed = true;
      session.messages.sent(this, fields, properties, content);
      if (raw.waitForConfirms) this.#lagging ||= session.messages.mayLag(fields, properties);
      else session.messages.unconfirmed(fields, properties);
    });
    onCall(kit, raw, 'sendImmediately', (method: number, fields: Fields) => {
      if (method !== ACK && method !== NACK && method !== REJECT) return;
      this.#unflushed = true;
      const fate = method === ACK ? 'done' : fields.requeue ? 'requeued' : 'rejected';
      if (fields.multiple) this.#settleUpTo(fields.deliveryTag || Infinity, fate);
      else this.#settle(fields.deliveryTag, fate);
    });
    // The library calls each of these once: on an ack, a nack, or the channel's closing.
    kit.intercept(raw, 'pushConfirmCallback', (push) => (callback?: AnyFunction): unknown => {
      const wait = session.channel.call({ label: 'publisher confirm' });
      const bound = typeof callback === 'function' ? kit.bind(callback) : callback;
      this.#confirming += 1;
      return push.call(raw, (...args: unknown[]): unknown => {
        this.#confirming -= 1;
        try {
          return bound ? bound(...args) : undefined;
        } finally {
          wait.end();
        }
      });
    });
  }

  #watchRequests(): void {
    const answered = this.kit.guard((method: number, asked: Fields, answer: Frame) => {
      if (!this.kit.closed && !isProbe(this.raw)) this.#answered(method, asked, answer);
    });
    intercept(this.kit, this.raw, 'sendOrEnqueue', (send, [method, fields, reply]) => {
      if (method === GET || method === CONSUME || method === RECOVER) this.#unflushed = true;
      if (method === QUEUE_PURGE) this.session.queues.disorder(fields.queue || this.#lastDeclared);
      // The broker may redeliver the unacknowledged messages before it answers.
      if (method === RECOVER) for (const held of this.#unacked.values()) this.#requeue(held);
      const onAnswer = (error: unknown, answer: Frame): unknown => {
        if (!error) answered(method, fields, answer);
        return reply(error, answer);
      };
      return send([method, fields, onAnswer]);
    });
  }

  #answered(method: number, asked: Fields, { id, fields }: Frame): void {
    const { queues, messages } = this.session;
    // An empty name means the queue that was last declared on the channel.
    const queue = asked.queue || this.#lastDeclared;
    if (method === QUEUE_DECLARE) {
      this.#lastDeclared = fields.queue;
      if (!asked.passive) queues.declared(fields.queue, asked);
      queues.order(fields.queue)?.declared(asked, fields.messageCount);
      // The count leaves out what is on its way to a consumer.
      if (fields.messageCount + fields.consumerCount === 0)
        queues.receipts(fields.queue)?.seenEmpty(realClock.now());
    } else if (method === QUEUE_DELETE) queues.remove(queue);
    else if (method === CONSUME) this.#addConsumer(fields.consumerTag, queue, asked);
    else if (method === RECOVER) this.#settleUpTo(Infinity, 'requeued');
    else if (method === QOS) {
      // RabbitMQ lifts the channel's limit when it is given one for consumers.
      this.#channelPrefetch = asked.global ? asked.prefetchCount : 0;
      if (!asked.global) this.#prefetch = asked.prefetchCount;
    } else if (method === GET) {
      queues.add(queue);
      if (id !== GET_OK) return;
      if (fields.redelivered) messages.redelivered(queue);
      const task = messages.received(this, queue);
      if (asked.noAck) task.end();
      else this.#unacked.set(fields.deliveryTag, { task, holds: [], queue });
    }
  }

  #addConsumer(tag: string, queue: string, { noAck = false, arguments: given = {} }: Fields): void {
    const { shared, options, queues } = this.session;
    const limit = (name: string, capacity: number | (() => number)): Resource =>
      shared.agent.resource({ name, capacity, kind: 'prefetch', relevant: options.relevant });
    const limits: Resource[] = [];
    if (!noAck && this.#prefetch > 0) limits.push(limit(queue, this.#prefetch));
    if (!noAck && this.#channelPrefetch > 0) {
      const name = `${options.name ?? 'amqp'} channel`;
      this.#channelLimit ??= limit(name, () => this.#channelPrefetch || Infinity);
      limits.push(this.#channelLimit);
    }
    const reader: Reader = { filtered: given['x-stream-filter'] !== undefined };
    const undo = [queues.consume(queue, limits[0], reader), shared.calls.consume(queue)];
    if (given[STREAM_OFFSET] !== undefined) queues.markStream(queue);
    this.#consumers.set(tag, { reader, queue, noAck, limits, undo });
  }

  #watchDeliveries(): void {
    const { kit, raw } = this;
    onCall(kit, raw, 'unregisterConsumer', (tag: string) => this.#removeConsumer(tag));
    let arrived: Task | undefined;
    const arrive = kit.guard(({ consumerTag }: Fields, message: Message | null) => {
      if (isProbe(raw)) return;
      const consumer = this.#consumers.get(consumerTag);
      if (message) arrived = this.#arrive(consumer, message);
      else if (consumer) {
        // The broker cancelled it: the queue is gone, and its messages with it.
        for (const [tag, held] of this.#unacked) if (held.consumer === consumer) this.#settle(tag);
        this.#removeConsumer(consumerTag);
      }
    });
    intercept(kit, raw, 'dispatchMessage', (handle, [fields, message]) => {
      arrive(fields, message);
      const task = arrived;
      arrived = undefined;
      if (!task) return kit.outside(handle);
      const { deliveryTag } = fields;
      try {
        return runConsumer(task, raw.consumers.get(fields.consumerTag), handle);
      } finally {
        if (!this.#unacked.has(deliveryTag)) task.end();
      }
    });
  }

  #arrive(consumer: Consumer | undefined, message: Message): Task {
    const { messages } = this.session;
    if (consumer) consumer.reader.offset = offsetOf(message.properties);
    if (consumer && message.fields.redelivered) messages.redelivered(consumer.queue);
    const time = messages.timeOf(consumer?.queue, message);
    const task = messages.received(this, consumer?.queue, message, time);
    if (consumer && !consumer.noAck) {
      const holds = consumer.limits.map((limit) => task.hold(limit, { manual: true }));
      const { queue } = consumer;
      const { fields, content } = message;
      this.#unacked.set(fields.deliveryTag, { task, holds, consumer, queue, content, time });
    }
    return task;
  }

  #removeConsumer(tag: string): void {
    for (const undo of this.#consumers.get(tag)?.undo ?? []) undo();
    this.#consumers.delete(tag);
  }

  #requeue(held: Unacked): void {
    if (!held.requeued) this.session.messages.requeued(held.queue, held.content, held.time);
    held.requeued = true;
  }

  #settle(tag: number, fate: Fate = 'done'): void {
    const held = this.#unacked.get(tag);
    if (!held) return;
    this.#unacked.delete(tag);
    if (fate === 'requeued') this.#requeue(held);
    else if (fate === 'rejected') this.session.messages.rejected(held.queue);
    for (const hold of held.holds) hold.release();
    held.task.end();
  }

  #settleUpTo(last: number, fate: Fate): void {
    for (const tag of this.#unacked.keys()) {
      if (tag > last) return;
      this.#settle(tag, fate);
    }
  }

  #close(): void {
    this.session.trackers.delete(this);
    if (this.#lagging && this.#confirming > 0)
      this.session.unsettled.add(
        'publishes that were unconfirmed when their channel closed a moment ago',
      );
    this.#settleUpTo(Infinity, 'requeued');
    for (const tag of this.#consumers.keys()) this.#removeConsumer(tag);
    this.session.shared.calls.channelClosed(this);
  }
}

import type { AdapterKit, Contents, Queue, Task } from '../../src/index.js';
import { readTime } from '../toolkit/message-time.js';
import type { Fields, Message, Properties } from './library.js';
import { offsetOf } from './library.js';
import type { Caller, Calls } from './rpc.js';
import { type TimedMessage, timedMessage } from './timed.js';
import type { Unsettled } from './unsettled.js';
import { isServerNamed } from './used-queues.js';

/** The parts of a session that recording a message needs. */
export interface MessageSession extends Caller {
  kit: AdapterKit;
  unsettled: Unsettled;
  shared: { calls: Calls };
  options: { time?: ((message: TimedMessage) => number | undefined) | undefined };
}

function contentsOf(content: Buffer | undefined): Contents {
  const read = (): Buffer | undefined => content;
  return { body: read, content: read };
}

const requeueOf = (queue: string): string =>
  `a message that was requeued to "${queue}" a moment ago`;

/** These headers route copies to further queues. */
function copiesOf(routingKey: string, { headers }: Properties): number {
  if (!headers?.CC && !headers?.BCC) return 0;
  return new Set([routingKey, headers.CC || [], headers.BCC || []].flat()).size - 1;
}

/** Whether a delivery is the first of a message that was sent to this queue by name. */
function isReceipt(queue: string | undefined, { fields, properties }: Message): boolean {
  if (fields.redelivered || fields.exchange !== '' || fields.routingKey !== queue) return false;
  return !properties.headers?.['x-death'] && offsetOf(properties) === undefined;
}

/** Only the broker knows which queues such a message reaches. */
function isRouted(fields: Fields, properties: Properties): boolean {
  return fields.exchange !== '' || copiesOf(fields.routingKey, properties) > 0;
}

/** Every send and every receipt of a connection passes through here, with its queue and content. */
export class Messages {
  constructor(private readonly session: MessageSession) {}

  sent(sender: object, fields: Fields, properties: Properties, content: Buffer): void {
    const { queues, shared } = this.session;
    // Only the default exchange says which queue a message is for.
    const queue = fields.exchange === '' ? fields.routingKey : undefined;
    // A server-named queue belongs to one caller, which may make a new one for each reply.
    if (queue !== undefined && !isServerNamed(queue)) queues.add(queue);
    queues.order(queue)?.published(sender, properties);
    queues.receipts(queue)?.published(content);
    const time = this.timeOf(queue, { fields, properties, content });
    this.#send(queue, content, time);
    for (let left = copiesOf(fields.routingKey, properties); left > 0; left--)
      this.#send(undefined, content, time);
    if (properties.correlationId)
      shared.calls.sent(this.session, sender, queue, fields, properties);
  }

  mayLag(fields: Fields, properties: Properties): boolean {
    return isRouted(fields, properties) || this.session.queues.mayLag(fields.routingKey);
  }

  /** A quorum queue counts a message only once it is on disk, well after the channel has passed it on. */
  unconfirmed(fields: Fields, properties: Properties): void {
    const { queues, unsettled } = this.session;
    const queue = fields.routingKey;
    if (isRouted(fields, properties))
      unsettled.add('a recent unconfirmed publish that may be routed to a quorum queue');
    else if (queues.mayLag(queue))
      unsettled.add(`a recent unconfirmed publish to "${queue}"`, queues.receipts(queue));
  }

  /**
   * Sends and receipts are counted by virtual time, so a receipt has a time only if exactly one send
   * matches it. Otherwise it would cancel out a message that is still on its way. That rules out
   * exchanges, which copy messages, streams, which are read many times, and dead letters.
   */
  timeOf(queue: string | undefined, { fields, properties, content }: Message): number | undefined {
    const { kit, options, queues } = this.session;
    if (!options.time || fields.exchange !== '' || properties.headers?.['x-death'])
      return undefined;
    if (offsetOf(properties) !== undefined || queues.known(queue ?? '').kind === 'stream')
      return undefined;
    return readTime(kit, 'amqplib', options.time, timedMessage(content, properties));
  }

  /** The message goes back to its queue, to be received again. */
  requeued(queue: string, content: Buffer | undefined, time: number | undefined): void {
    const { queues, unsettled } = this.session;
    queues.disorder(queue);
    if (queues.mayLag(queue)) unsettled.add(requeueOf(queue));
    this.#send(queue, content, time);
  }

  /** A redelivery settles one requeue. If it was another consumer's, that consumer's stays unsettled in its place. */
  redelivered(queue: string): void {
    this.session.unsettled.seen(requeueOf(queue));
  }

  /** A policy can give any queue a dead-letter exchange, and the queue behind that may lag as well. */
  rejected(queue: string): void {
    const { queues, unsettled } = this.session;
    if (!queues.mayLag(queue) && !queues.deadLetters(queue)) return;
    unsettled.add(
      `a message that was rejected from "${queue}" a moment ago, and may be dead-lettered`,
    );
  }

  #send(name: string | undefined, content: Buffer | undefined, time: number | undefined): void {
    this.session.channel.send({ queue: this.#counting(name), time, ...contentsOf(content) });
  }

  /** Until the broker is identified, a queue's messages are left out of its counts. */
  #counting(name: string | undefined): Queue | undefined {
    const { queues } = this.session;
    const queue = queues.queue(name);
    if (!queue) queues.disorder(name);
    return queue;
  }

  /** A `get` has no `message`: amqplib 0.10 reads the content only after this. */
  received(receiver: object, queue: string | undefined, message?: Message, time?: number): Task {
    const { channel, queues, shared } = this.session;
    const request = message?.properties.correlationId
      ? shared.calls.received(this.session, queue, message)
      : undefined;
    if (message) queues.order(queue)?.delivered(receiver, message.fields);
    else queues.disorder(queue);
    if (message && isReceipt(queue, message)) queues.receipts(queue)?.delivered(message.content);
    return channel.receive({
      name: () => (queue === undefined ? 'delivery' : `${message ? 'consume' : 'get'} ${queue}`),
      queue: this.#counting(queue),
      ...contentsOf(message?.content),
      time,
      key: request?.key,
      answered: request && ((): boolean => request.answered),
    });
  }
}

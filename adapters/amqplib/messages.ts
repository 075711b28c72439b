import type { Contents, Queue, Task } from '../../src/index.js';
import type { Fields, Message, Properties } from './library.js';
import type { Session } from './session.js';
import { isServerNamed } from './watches.js';

function contentsOf(content: Buffer | undefined): Contents {
  const read = (): Buffer | undefined => content;
  return { body: read, content: read };
}

/** Every send and every receipt of a connection passes through here, with its queue and content. */
export class Messages {
  constructor(private readonly session: Session) {}

  sent(sender: object, fields: Fields, properties: Properties, content: Buffer): void {
    const { watches, shared } = this.session;
    // Only the default exchange says which queue a message is for.
    const queue = fields.exchange === '' ? fields.routingKey : undefined;
    // A server-named queue is some caller's own, and there may be a new one for each reply.
    if (queue !== undefined && !isServerNamed(queue)) watches.add(queue);
    watches.order(queue)?.published(sender, properties);
    this.#send(queue, content);
    // These headers route copies to further queues.
    if (properties.headers?.CC || properties.headers?.BCC) this.#send(undefined, content);
    if (properties.correlationId)
      shared.calls.sent(this.session, sender, queue, fields, properties);
  }

  /** The message goes back to its queue, to be received again. */
  requeued(queue: string, content: Buffer | undefined): void {
    this.session.watches.disorder(queue);
    this.#send(queue, content);
  }

  #send(name: string | undefined, content: Buffer | undefined): void {
    this.session.channel.send({ queue: this.#counting(name), ...contentsOf(content) });
  }

  /** Until the broker has said who it is, a queue's messages are left out of its counts. */
  #counting(name: string | undefined): Queue | undefined {
    const { watches } = this.session;
    const queue = watches.queue(name);
    if (!queue) watches.disorder(name);
    return queue;
  }

  /** A `get` has no `message`: amqplib 0.10 reads the content only after this. */
  received(receiver: object, queue: string | undefined, message?: Message): Task {
    const { channel, watches, shared } = this.session;
    const request = message?.properties.correlationId
      ? shared.calls.received(this.session, queue, message)
      : undefined;
    if (message) watches.order(queue)?.delivered(receiver, message.fields);
    else watches.disorder(queue);
    return channel.receive({
      name: () => (queue === undefined ? 'delivery' : `${message ? 'consume' : 'get'} ${queue}`),
      queue: this.#counting(queue),
      ...contentsOf(message?.content),
      key: request?.key,
      answered: request && ((): boolean => request.answered),
    });
  }
}

import type { Task } from '../../src/index.js';
import type { Fields, Message, Properties } from './library.js';
import type { Session } from './session.js';
import { isServerNamed } from './watches.js';

/** Every send and every receipt of a connection passes through here, with its queue and content. */
export class Messages {
  constructor(private readonly session: Session) {}

  sent(sender: object, fields: Fields, properties: Properties, _content: Buffer): void {
    const { channel, watches, shared } = this.session;
    // Only the default exchange says which queue a message is for.
    const queue = fields.exchange === '' ? fields.routingKey : undefined;
    // A server-named queue is some caller's own, and there may be a new one for each reply.
    if (queue !== undefined && !isServerNamed(queue)) watches.add(queue);
    channel.send({ queue: watches.queue(queue) });
    if (properties.correlationId)
      shared.calls.sent(this.session, sender, queue, fields, properties);
  }

  /** A `get` has no `message`: amqplib 0.10 reads the content only after this. */
  received(queue: string | undefined, message?: Message): Task {
    const { channel, watches, shared } = this.session;
    const request = message?.properties.correlationId
      ? shared.calls.received(this.session, queue, message)
      : undefined;
    return channel.receive({
      name: () => (queue === undefined ? 'delivery' : `${message ? 'consume' : 'get'} ${queue}`),
      queue: watches.queue(queue),
      key: request?.key,
      answered: request && ((): boolean => request.answered),
    });
  }
}

import { ask, type Model, type RawChannel } from './library.js';

const NOT_FOUND = 404;
const RESOURCE_LOCKED = 405;

export interface Depth {
  pending: number;
  consumers: number;
  /** It is missing, or exclusive to another connection. */
  absent?: boolean;
}

const nothing = (): void => undefined;

/** Asks about queues on a channel of its own, one at a time, because a refusal closes the channel. */
export class Probe {
  #channel: RawChannel | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #closed = false;

  constructor(private readonly model: Model) {}

  async depth(queue: string): Promise<Depth> {
    try {
      const { messageCount, consumerCount } = await this.#declare(queue);
      return { pending: messageCount, consumers: consumerCount };
    } catch (error) {
      const { code } = error as { code?: number };
      if (code !== NOT_FOUND && code !== RESOURCE_LOCKED) throw error;
      return { pending: 0, consumers: 0, absent: true };
    }
  }

  /** The library forgets it, but the broker names it when it refuses. Nobody can create this queue. */
  async vhost(): Promise<string> {
    const refusal = await this.#declare('amq.stillpoint-asks-for-the-vhost').catch(String);
    const vhost = / in vhost '(.*?)'(?:"| refused)/.exec(String(refusal))?.[1];
    if (vhost === undefined) throw new Error('the broker did not name its vhost');
    return vhost;
  }

  close(): void {
    this.#closed = true;
    this.#last
      .then(() => ask((done) => (this.#channel ? this.#channel.close(done) : done(null, 0))))
      .catch(nothing);
  }

  #declare(queue: string): Promise<{ messageCount: number; consumerCount: number }> {
    const answer = this.#last.then(async () => {
      if (this.#closed) throw new Error('the connection is no longer watched');
      const channel = this.#channel ?? (await this.#open());
      return ask<{ messageCount: number; consumerCount: number }>((done) =>
        channel.checkQueue(queue, done),
      );
    });
    this.#last = answer.catch(nothing);
    return answer;
  }

  async #open(): Promise<RawChannel> {
    const channel = await ask<RawChannel>((done) => this.model.createChannel(undefined, done));
    channel.on('error', nothing).on('close', () => {
      this.#channel = undefined;
    });
    this.#channel = channel;
    return channel;
  }
}

import { type AdapterKit, realClock } from '../../src/index.js';
import { ignore } from '../../src/util/errors.js';
import {
  ask,
  type Fields,
  type Message,
  type Model,
  offsetOf,
  type RawChannel,
  STREAM_OFFSET,
} from './library.js';

const ACCESS_REFUSED = 403;
const NOT_FOUND = 404;
const RESOURCE_LOCKED = 405;

/** The broker logs each refusal, so a refused question is not repeated for this long. */
const REFUSED_FOR_MS = 5000;
const MAX_REFUSALS = 2000;
/** A stream's chunk has no more messages than this, so all of its last one arrives together. */
const CHUNK_MAX = 65_535;
/** The broker does not say that a stream is empty. We infer it from this much silence. */
const SILENCE_MS = 150;
/** Streams are read side by side, on at most this many channels and this share of those allowed. */
const MAX_READERS = 16;
const READERS_SHARE = 1 / 64;

const DECLARING =
  'the broker refuses a passive declare for lack of permission; from RabbitMQ 4.2.6 the user needs "configure" on the queue, or in later releases any permission on it';
const READING = 'the broker refuses to show the end of a stream without "read" permission on it';

export interface Depth {
  pending: number;
  consumers: number;
  /** It is missing, or exclusive to another connection. */
  absent?: boolean;
  /** It is a stream, and `pending` is what the consumers on this connection have yet to get. */
  retains?: boolean;
  /** How long the broker took to answer. */
  tookMs?: number;
}

const ownChannels = new WeakSet<RawChannel>();

/** What happens on a probe's channel is not the application's work, for any agent. */
export function isProbe(channel: RawChannel): boolean {
  return ownChannels.has(channel);
}

/** Asks about queues on a channel of its own, one at a time, because a refusal closes the channel. */
export class Probe {
  #channel: RawChannel | undefined;
  #last: Promise<unknown> = Promise.resolve();
  readonly #readings: Promise<unknown>[] = [];
  #closed = false;
  readonly #refusedUntil = new Map<string, number>();

  constructor(
    private readonly model: Model,
    private readonly kit: AdapterKit,
  ) {}

  async depth(queue: string): Promise<Depth> {
    try {
      return await this.#ifPermitted(DECLARING, queue, () => this.#declare(queue));
    } catch (error) {
      const { code } = error as { code?: number };
      if (code !== NOT_FOUND && code !== RESOURCE_LOCKED) throw error;
      return { pending: 0, consumers: 0, absent: true };
    }
  }

  /** The offset of a stream's last message, if it has one. Reading a stream takes nothing from it. */
  lastOffset(stream: string): Promise<number | undefined> {
    return this.#ifPermitted(READING, stream, () => {
      const most = Math.min(MAX_READERS, this.model.connection.channelMax * READERS_SHARE);
      const earlier = this.#readings.length >= most ? this.#readings.shift() : undefined;
      const reading = Promise.resolve(earlier).then(() => this.#readEnd(stream));
      this.#readings.push(reading.then(ignore, ignore));
      return reading;
    });
  }

  /**
   * The library does not keep the vhost. We ask about a queue that nobody can create, and read the
   * vhost from the refusal, which names it whether the queue is missing or forbidden.
   */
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
      .catch(ignore);
  }

  async #ifPermitted<T>(reason: string, queue: string, question: () => Promise<T>): Promise<T> {
    const refusals = this.#refusedUntil;
    const key = `${reason}\n${queue}`;
    if (realClock.now() < (refusals.get(key) ?? -Infinity)) throw new Error(reason);
    refusals.delete(key);
    try {
      return await question();
    } catch (error) {
      if ((error as { code?: number }).code !== ACCESS_REFUSED) throw error;
      if (refusals.size >= MAX_REFUSALS) refusals.clear();
      refusals.set(key, realClock.now() + REFUSED_FOR_MS);
      this.kit.warn(
        `the amqplib adapter cannot tell whether a queue is drained: ${reason}. Grant it, or list the queue in ignoreQueues.`,
      );
      throw new Error(reason);
    }
  }

  #declare(queue: string): Promise<Depth> {
    const declared = this.#last.then(async () => {
      if (this.#closed) throw new Error('the connection is no longer watched');
      this.#channel ??= await this.#open();
      const channel = this.#channel;
      const askedAt = realClock.now();
      const answer = await ask<Fields>((done) => channel.checkQueue(queue, done));
      const tookMs = realClock.now() - askedAt;
      return { pending: answer.messageCount, consumers: answer.consumerCount, tookMs };
    });
    this.#last = declared.catch(ignore);
    return declared;
  }

  /** Reads on a channel of its own. Closing that drops the consumer and all that it was sent. */
  async #readEnd(stream: string): Promise<number | undefined> {
    if (this.#closed) throw new Error('the connection is no longer watched');
    const channel = await this.#open();
    let last: number | undefined;
    let heard: () => void = ignore;
    const first = new Promise<void>((resolve) => {
      heard = resolve;
    });
    const note = (message: Message | null): void => {
      last = (message ? offsetOf(message.properties) : undefined) ?? last;
      heard();
    };
    const roundTrip = (): Promise<unknown> =>
      ask((done) => channel.prefetch(CHUNK_MAX, false, done));
    try {
      await roundTrip();
      const options = { arguments: { [STREAM_OFFSET]: 'last' } };
      await ask((done) => channel.consume(stream, note, options, done));
      await Promise.race([first, realClock.sleep(SILENCE_MS)]);
      await roundTrip();
      return last;
    } finally {
      await ask((done) => channel.close(done)).catch(ignore);
    }
  }

  async #open(): Promise<RawChannel> {
    const channel = await ask<RawChannel>((done) => this.model.createChannel(undefined, done));
    ownChannels.add(channel);
    return channel.on('error', ignore).on('close', () => {
      if (this.#channel === channel) this.#channel = undefined;
    });
  }
}

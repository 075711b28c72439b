import { realClock } from '../../src/index.js';
import {
  ACK,
  CONFIRM_SELECT,
  type Fields,
  type Frame,
  NACK,
  type RawChannel,
  type RawConnection,
} from './library.js';

/** How many publishes may be passed over by the confirms of later ones. */
const MAX_GAPS = 100_000;

const byChannel = new WeakMap<object, Confirms>();
const counting = new WeakSet<RawConnection>();

/**
 * Publisher confirms on a channel whose application has not asked for them.
 *
 * A quorum queue or a stream counts a message only once it is on disk, well after the channel has
 * passed it on. Nothing but a confirm says when that is, and a client cannot ask a queue for its type.
 *
 * Confirms cannot be turned off again. So this lasts as long as the channel does, is shared by all
 * agents, and uses no kit's patches.
 */
export class Confirms {
  #published = 0;
  #highest = 0;
  /** The unconfirmed tags below the highest confirmed one, in rising order. */
  readonly #gaps = new Set<number>();
  #overflowed = false;
  /** The last publish before the application asked for confirms too, if it has. */
  #handedOverAt = Infinity;
  readonly #waiters = new Set<() => void>();

  static of(channel: RawChannel): Confirms | undefined {
    return byChannel.get(channel);
  }

  /** Covers the publishes that follow. */
  static turnOn(channel: RawChannel): void {
    try {
      channel.sendImmediately(CONFIRM_SELECT, { nowait: true });
    } catch {
      // The channel is closing, and will refuse the publish as well.
      return;
    }
    const confirms = new Confirms();
    byChannel.set(channel, confirms);
    const { accept, connection } = channel;
    channel.accept = (frame: Frame): unknown => {
      if (frame.id !== ACK && frame.id !== NACK) return accept.call(channel, frame);
      confirms.#confirmed(frame.fields);
      const deliveryTag = frame.fields.deliveryTag - confirms.#handedOverAt;
      if (deliveryTag <= 0) return undefined;
      return accept.call(channel, { ...frame, fields: { ...frame.fields, deliveryTag } });
    };
    if (counting.has(connection)) return;
    counting.add(connection);
    const { sendMessage } = connection;
    connection.sendMessage = function (this: unknown, ...args: unknown[]): unknown {
      const result = sendMessage.apply(this, args);
      const sender = connection.channels[args[0] as number]?.channel;
      const theirs = sender && byChannel.get(sender);
      if (theirs) theirs.#published += 1;
      return result;
    };
  }

  get outstanding(): boolean {
    return this.#highest < this.#published || this.#gaps.size > 0 || this.#overflowed;
  }

  /** From here on the application gets the confirms, numbered from 1 as it expects. */
  handOver(): void {
    this.#handedOverAt = Math.min(this.#handedOverAt, this.#published);
  }

  /** Resolves once nothing is outstanding, or after `limitMs`. */
  settled(limitMs: number): Promise<void> | undefined {
    if (!this.outstanding) return undefined;
    return new Promise((resolve) => {
      const finish = (): void => {
        cancel();
        this.#waiters.delete(finish);
        resolve();
      };
      const cancel = realClock.after(limitMs, finish);
      this.#waiters.add(finish);
    });
  }

  /** A refusal settles a publish too, because the message will not turn up later. */
  #confirmed({ deliveryTag, multiple }: Fields): void {
    const gaps = this.#gaps;
    if (multiple) {
      for (const tag of gaps) {
        if (tag > deliveryTag) break;
        gaps.delete(tag);
      }
      if (deliveryTag >= this.#highest) this.#overflowed = false;
    } else if (!gaps.delete(deliveryTag)) {
      if (gaps.size + deliveryTag - this.#highest > MAX_GAPS) this.#overflowed = true;
      else for (let tag = this.#highest + 1; tag < deliveryTag; tag++) gaps.add(tag);
    }
    this.#highest = Math.max(this.#highest, deliveryTag);
    if (!this.outstanding) for (const finish of this.#waiters) finish();
  }
}

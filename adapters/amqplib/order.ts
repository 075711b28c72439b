import type { Fields, Properties } from './library.js';

/** Arguments with which a queue drops, reorders or repeats messages. */
const UNORDERED = /^x-(message-ttl|expires|max-priority|max-length|max-length-bytes)$/;

/** Whether one connection saw a queue deliver in the order of sending. Once broken, it stays so. */
export class Order {
  broken = false;
  publisher: object | undefined;
  consumer: object | undefined;
  #seenEmpty = false;

  declared({ arguments: given }: Fields, messageCount: number): void {
    if (messageCount === 0) this.#seenEmpty = true;
    if (Object.keys(given ?? {}).some((name) => UNORDERED.test(name))) this.broken = true;
    if (given?.['x-queue-type'] === 'stream') this.broken = true;
  }

  /** The broker keeps the order of one channel only. */
  published(channel: object, { expiration, priority }: Properties): void {
    this.publisher ??= channel;
    if (!this.#seenEmpty || this.publisher !== channel || expiration !== undefined || priority)
      this.broken = true;
  }

  delivered(channel: object, { redelivered }: Fields): void {
    this.consumer ??= channel;
    if (this.consumer !== channel || redelivered) this.broken = true;
  }
}

/** Whether the connections of one process, taken together, keep a queue's order. */
export function isOrdered(orders: readonly Order[]): boolean {
  return (
    !orders.some(({ broken }) => broken) &&
    orders.filter(({ publisher }) => publisher).length <= 1 &&
    orders.filter(({ consumer }) => consumer).length <= 1
  );
}

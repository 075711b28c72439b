import { crc32 } from 'node:zlib';
import { realClock } from '../../src/index.js';
import { SETTLE_MS } from './unsettled.js';

/**
 * Checks that an agent has received all that it published to one queue. Messages have no ids, so it
 * compares their number and summed checksums, counted from a moment when the queue was empty.
 */
export class Receipts {
  /** One of the agent's connections has declared the queue as classic, so it needs no receipts. */
  classic = false;
  #fromEmpty = false;
  /** Someone else publishes to the queue as well, and their messages could pass for ours. */
  #strangers = false;
  #owed = 0;
  #checksum = 0;
  #settledAt = -Infinity;

  get complete(): boolean {
    return this.classic || (this.#counting && this.#owed === 0);
  }

  get #counting(): boolean {
    return this.#fromEmpty && !this.#strangers && !this.classic;
  }

  published(content: Buffer): void {
    if (this.classic) return;
    this.#settledAt = realClock.now() + SETTLE_MS;
    this.#add(1, content);
  }

  delivered(content: Buffer): void {
    this.#add(-1, content);
  }

  /** An empty queue is a fresh start only if no publish could still have been on its way. */
  seenEmpty(askedAt: number): void {
    if (askedAt < this.#settledAt) return;
    this.#fromEmpty = true;
    this.#owed = this.#checksum = 0;
  }

  /** Merges what a connection saw before its broker was identified. */
  absorb(early: Receipts): void {
    this.classic = early.classic ||= this.classic;
    if (early.#settledAt === -Infinity) return;
    this.#fromEmpty = false;
    this.#settledAt = Math.max(this.#settledAt, early.#settledAt);
  }

  #add(sign: 1 | -1, content: Buffer): void {
    if (!this.#counting) return;
    this.#owed += sign;
    this.#checksum = (this.#checksum + sign * crc32(content)) | 0;
    this.#strangers = this.#owed < 0 || (this.#owed === 0 && this.#checksum !== 0);
  }
}

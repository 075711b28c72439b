import { getOrCreate } from '../../util/collections.js';
import type { Label } from './labels.js';

/** Beyond this many distinct stamps, the older half are merged into one. */
const STAMPS_MAX = 10_000;

/** A call that is pending, or a request or message that is being handled. */
export interface Carried {
  name: Label;
  time: number | undefined;
  /** Its state in words, such as "being handled". */
  state: string;
}

export interface Counts {
  sent: number;
  received: number;
}

/** The time in an adapter's options. It may come from a getter, and is unknown if that fails. */
export function timeOf(options: { readonly time?: number | undefined }): number | undefined {
  try {
    const { time } = options;
    return Number.isFinite(time) ? time : undefined;
  } catch {
    return undefined;
  }
}

/** Counts messages by their virtual time. The counts only grow. */
export class Stamps {
  /** The highest stamp that has been merged with others. */
  floor: number | undefined = undefined;
  readonly unstamped: Counts = { sent: 0, received: 0 };
  readonly #stamps = new Map<number, Counts>();

  count(end: keyof Counts, time: number | undefined): void {
    if (time === undefined) {
      this.unstamped[end] += 1;
      return;
    }
    const stamps = this.#stamps;
    const bucket = Math.max(time, this.floor ?? time);
    getOrCreate(stamps, bucket, () => ({ sent: 0, received: 0 }))[end] += 1;
    if (stamps.size <= STAMPS_MAX) return;
    const floor = [...stamps.keys()].sort((a, b) => a - b)[STAMPS_MAX / 2] as number;
    const merged = this.upTo(floor);
    for (const stamp of stamps.keys()) if (stamp < floor) stamps.delete(stamp);
    stamps.set(floor, merged);
    this.floor = floor;
  }

  upTo(time: number): Counts {
    const sum = { sent: 0, received: 0 };
    for (const [stamp, { sent, received }] of this.#stamps) {
      if (stamp > time) continue;
      sum.sent += sent;
      sum.received += received;
    }
    return sum;
  }
}

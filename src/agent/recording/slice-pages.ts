import type { Listing, SliceReading } from '../../protocol/slices.js';
import type { Json } from '../../protocol/state.js';
import { bytesOf, type Recorder } from './recorder.js';

/**
 * Work that may be long, in small steps. It yields nothing where it may pause, milliseconds where it
 * must, and a page when that is full.
 */
export type Steps<R = void> = Generator<undefined | number | SliceReading, R, void>;

const MESSAGE_BYTES = 30;

/** Fills the pages of an agent's answers. Each note is sent once, and again only if it has changed. */
export class Pages {
  page: SliceReading;
  #bytes = 0;
  /** How many events have been sent. */
  #reported = 0;

  constructor(
    private readonly recorder: Recorder,
    private readonly captures: boolean,
    private readonly pageBytes: number,
  ) {
    this.page = emptyPage(captures);
  }

  /** Gives the present page, and begins another. */
  turn(more: boolean): SliceReading {
    const { page } = this;
    this.page = emptyPage(this.captures);
    this.#bytes = 0;
    return more ? { ...page, more } : page;
  }

  *variables(values: readonly [name: string, value: Json][]): Steps {
    for (const [name, value] of values) {
      // With no prototype, any name is just a name.
      this.page.variables ??= Object.create(null) as Record<string, Json>;
      this.page.variables[name] = value;
      yield this.#spend(name.length + JSON.stringify(value).length);
    }
  }

  /** The events up to `end`, and all that they refer to. */
  *log(end: number): Steps {
    const { entries, events } = this.recorder;
    for (const entry of entries.slice()) {
      entry.learn();
      if (entry.changed) this.page.notes.push([entry.index, { ...entry.note }]);
      const bytes = entry.changed ? entry.bytes : 0;
      entry.changed = false;
      yield this.#spend(bytes);
    }
    while (this.#reported < end) {
      const event = events[this.#reported++] as (typeof events)[number];
      this.page.events.push(event);
      yield this.#spend(bytesOf(event));
    }
    this.page.lanes = this.recorder.lanes();
  }

  *listing(listing: Listing): Steps {
    let part: Listing = { ...listing, messages: listing.messages && [] };
    this.page.listings.push(part);
    for (const message of listing.messages ?? []) {
      if (this.page.listings.at(-1) !== part) {
        part = { lane: listing.lane, messages: [], continued: true };
        this.page.listings.push(part);
      }
      part.messages?.push({ ...message });
      const payloadBytes = message.payload ? JSON.stringify(message.payload).length : 0;
      yield this.#spend(MESSAGE_BYTES + message.id.length + payloadBytes);
    }
  }

  #spend(bytes: number): SliceReading | undefined {
    this.#bytes += bytes;
    return this.#bytes >= this.pageBytes ? this.turn(true) : undefined;
  }
}

export function emptyPage(captures: boolean): SliceReading {
  return { captures, events: [], notes: [], lanes: [], listings: [] };
}

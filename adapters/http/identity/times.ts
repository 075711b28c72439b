/** Reads a request's virtual time with the application's own function. */
import type { Channel } from '../../../src/index.js';
import type { HttpRequestHead, TimeReader } from '../options.js';
import type { Head } from './aliases.js';

const readers = new WeakMap<Channel, TimeReader>();

/** An adapter that is applied a second time, as under the hook, can still be given its `time`. */
export function readTimesOn(channel: Channel | undefined, reader: TimeReader | undefined): void {
  if (channel && reader) readers.set(channel, reader);
}

export function readerOf(channel: Channel): TimeReader | undefined {
  return readers.get(channel);
}

function headersOf({ headers }: Head): HttpRequestHead['headers'] {
  const byName: HttpRequestHead['headers'] = Object.create(null);
  for (let at = 0; at + 1 < headers.length; at += 2) {
    const name = String(headers[at]).toLowerCase();
    const value = String(headers[at + 1]).trim();
    byName[name] = name in byName ? `${byName[name]}, ${value}` : value;
  }
  return byName;
}

/** Never throws. Null if the request has no time, which asking again would not change. */
export function timeOf(reader: TimeReader, head: Head): number | null {
  try {
    const { method = 'GET', url } = head;
    const time: unknown = reader({ method, url, headers: headersOf(head) });
    // An async function gives no time, and its rejection must not end the process.
    if (time instanceof Promise) time.catch(() => undefined);
    return Number.isFinite(time) ? (time as number) : null;
  } catch {
    return null;
  }
}

/** The time of one request that is being sent. It has none until its head is complete. */
export class SentTime {
  private known: number | null | undefined = undefined;

  constructor(
    private readonly reader: TimeReader,
    private readonly request: { readHead(): Head | undefined },
  ) {}

  get value(): number | undefined {
    const head = this.known === undefined && this.request.readHead();
    if (head) this.known = timeOf(this.reader, head);
    return this.known ?? undefined;
  }
}

/** Reads a request's virtual time with the application's own function. */
import type { Channel } from '../../../src/index.js';
import type { HttpRequestHead, TimeReader } from '../options.js';
import type { Head } from './aliases.js';

type HeadSource = { readHead(): Head | undefined };

const readers = new WeakMap<Channel, TimeReader>();

/** Kept apart from the channel: the application may give `time` after the hook has made that. */
export function readTimesOn(channel: Channel | undefined, reader: TimeReader | undefined): void {
  if (channel && reader) readers.set(channel, reader);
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

/** Never throws. Null means that the request has no time, and need not be asked again. */
function timeOf(reader: TimeReader, head: Head): number | null {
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

/** Gives the time of one request, which has none until its head is complete. */
export type RequestTime = () => number | undefined;

/** Undefined if the channel has no function that reads times. */
export function sentTimeOf(channel: Channel, request: HeadSource): RequestTime | undefined {
  const reader = readers.get(channel);
  return reader && readOnce(reader, request);
}

export function readOnce(reader: TimeReader, request: HeadSource): RequestTime {
  let known: number | null | undefined;
  return () => {
    const head = known === undefined && request.readHead();
    if (head) known = timeOf(reader, head);
    return known ?? undefined;
  };
}

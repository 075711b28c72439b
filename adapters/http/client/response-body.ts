/** Tells a hop that keeps a capped socket when the application begins to read its response. */

import type { IncomingMessage } from 'node:http';
import { realClock } from '../../../src/index.js';
import type { Hop } from './hop.js';

const POLL_MS = 25;

export function watchNodeBody(hop: Hop, response: IncomingMessage): void {
  const begin = (): void => {
    response.off('resume', begin).off('newListener', onListener);
    hop.reading();
  };
  const onListener = (event: unknown): void => {
    if (event === 'data' || event === 'readable') begin();
  };
  response.on('resume', begin).on('newListener', onListener);
}

/** A web stream has no event for a new reader. We hold it weakly, so undici can cancel a dropped one. */
function pollForReader(hop: Hop, body: WeakRef<ReadableStream>): void {
  realClock.after(POLL_MS, () => {
    if (hop.holdsSocket && !body.deref()?.locked) pollForReader(hop, body);
    else hop.reading();
  });
}

/** `result` is the promise of fetch or axios. A body that cannot be found in it counts as being read. */
export function watchWebBody(hop: Hop, result: PromiseLike<unknown> | undefined): void {
  const unknown = (): void => hop.reading();
  const look = (response: unknown): void => {
    if (!hop.holdsSocket) return;
    const { body, data } = Object(response) as { body?: unknown; data?: unknown };
    const stream = body ?? data;
    if (stream instanceof ReadableStream) pollForReader(hop, new WeakRef(stream));
    else unknown();
  };
  Promise.resolve(result).then(look).catch(unknown);
}

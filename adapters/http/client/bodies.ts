/** The bodies that a snapshot's `capture` gets. Null means no body, and undefined an unreadable one. */

export const BODY_BYTES_MAX = 64 * 1024;

/** Some versions of undici cancel a response's stream when its clone is collected. */
const clones = new WeakMap<Response, Response>();

/** A body that is already in the form in which it travels. */
export function serialised(body: unknown): string | Uint8Array | null | undefined {
  if (body === undefined || body === null) return null;
  if (typeof body === 'string' || body instanceof Uint8Array) return body;
  if (body instanceof ArrayBuffer) return new Uint8Array(body);
  return body instanceof URLSearchParams ? String(body) : undefined;
}

/**
 * A clone can stall or fail the original's stream, so one is taken only if `isSettled`:
 * the whole body has arrived, and no signal can abort it.
 */
export function fetchReply(outcome: unknown, isSettled: boolean): unknown {
  if (!(outcome instanceof Response)) return undefined;
  const { headers } = outcome;
  const length = headers.get('content-length');
  if (outcome.body === null || length === '0') return null;
  if (!isSettled || Number(length) > BODY_BYTES_MAX || headers.has('content-encoding')) {
    return undefined;
  }
  const clone = outcome.clone();
  clones.set(outcome, clone);
  return clone.arrayBuffer().then(serialised, () => undefined);
}

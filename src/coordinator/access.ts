import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';

export interface Refusal {
  status: number;
  error: string;
}

function sameSecret(a: string, b: string): boolean {
  const hash = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(hash(a), hash(b));
}

/** Why this request may not be served, if it may not. */
export function refusalOf(
  request: IncomingMessage,
  token: string | undefined,
): Refusal | undefined {
  if (token === undefined || sameSecret(request.headers.authorization ?? '', `Bearer ${token}`)) {
    return undefined;
  }
  return { status: 401, error: 'expected the token, as "Authorization: Bearer <token>"' };
}

import { hash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { BlockList, isIP } from 'node:net';

/** `error` never repeats anything from the request. */
export interface Refusal {
  status: number;
  error: string;
}

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** No name is looked up: whoever owns a name can point it at loopback. */
export function isLoopback(host: string): boolean {
  const family = isIP(host);
  if (family === 0) return /^localhost\.?$/i.test(host);
  return LOOPBACK.check(host, family === 6 ? 'ipv6' : 'ipv4');
}

function sameSecret(a: string, b: string): boolean {
  return timingSafeEqual(hash('sha256', a, 'buffer'), hash('sha256', b, 'buffer'));
}

/** Returns a refusal unless the request has the right token. */
export function tokenRefusal(
  { authorization = '' }: IncomingHttpHeaders,
  token: string | undefined,
): Refusal | undefined {
  if (token === undefined || sameSecret(authorization, `Bearer ${token}`)) return undefined;
  return { status: 401, error: 'expected the token, as "Authorization: Bearer <token>"' };
}

/** Refuses what a foreign web page can make a browser send, by DNS rebinding or directly. */
export function pageRefusal(
  headers: IncomingHttpHeaders,
  token: string | undefined,
): Refusal | undefined {
  const { host = '', origin } = headers;
  const name = /^(?:\[([^\]]+)\]|([^:]+))(?::\d+)?$/.exec(host);
  if (token === undefined && !isLoopback(name?.[1] ?? name?.[2] ?? '')) {
    const error = 'expected a Host of localhost, 127.0.0.1 or [::1]; any other needs a token';
    return { status: 403, error };
  }
  // A proxy may rewrite Host. A page that has the token is not foreign.
  if (token !== undefined && !tokenRefusal(headers, token)) return undefined;
  // An image or a script tag sends no Origin, yet would start a wave. Following a link is fine.
  const embedded =
    /^(cross|same)-site$/.test(String(headers['sec-fetch-site'])) &&
    headers['sec-fetch-dest'] !== 'document';
  const foreign =
    origin !== undefined && origin.toLowerCase().replace(/^https?:\/\//, '') !== host.toLowerCase();
  if (!embedded && !foreign) return undefined;
  return { status: 403, error: "expected no Origin but the coordinator's own" };
}

/** The names that the two ends of an HTTP/1.1 connection work out on their own, and must agree on. */
import { createHash } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import type { Socket } from 'node:net';
import { hostname } from 'node:os';

export type Endpoints = Pick<Socket, 'localAddress' | 'localPort' | 'remoteAddress' | 'remotePort'>;

/** A socket forgets its addresses when it closes, so they are copied once for each connection. */
export function endpointsOf(socket: Endpoints): Endpoints {
  const { localAddress, localPort, remoteAddress, remotePort } = socket;
  return { localAddress, localPort, remoteAddress, remotePort };
}

let cachedNamespace: string | undefined;

function describeNamespace(): string {
  try {
    const bootId = readFileSync('/proc/sys/kernel/random/boot_id', 'utf8');
    return bootId + readlinkSync('/proc/self/ns/net');
  } catch {
    return hostname();
  }
}

/** The same for exactly those processes that share this one's loopback interface. */
function networkNamespace(): string {
  cachedNamespace ??= createHash('sha256').update(describeNamespace()).digest('hex').slice(0, 16);
  return cachedNamespace;
}

/** A dual-stack listener sees IPv4 peers as `::ffff:a.b.c.d`, and each end has its own `%zone`. */
function normalise(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)|%.*$/gi, '');
}

function isLoopback(address: string): boolean {
  return address === '::1' || address.startsWith('127.');
}

/**
 * Names request number `ordinal` (from 1) of a connection, given its addresses at `side`.
 * Undefined unless it is a TCP connection.
 */
export function requestKey(
  endpoints: Endpoints,
  side: 'client' | 'server',
  ordinal: number,
): string | undefined {
  const { localAddress, localPort, remoteAddress, remotePort } = endpoints;
  if (!localAddress || !localPort || !remoteAddress || !remotePort) return undefined;
  const localHost = normalise(localAddress);
  const remoteHost = normalise(remoteAddress);
  const local = `${localHost}:${localPort}`;
  const remote = `${remoteHost}:${remotePort}`;
  const tuple = side === 'client' ? `${local}>${remote}` : `${remote}>${local}`;
  // A loopback tuple exists on every machine and in every container.
  const scope = isLoopback(localHost) || isLoopback(remoteHost) ? `@${networkNamespace()}` : '';
  return `http:${tuple}#${ordinal}${scope}`;
}

/** Like `requestKey`, without the server's address and port, which destination NAT changes. */
export function clientKey(
  endpoints: Endpoints,
  side: 'client' | 'server',
  ordinal: number,
): string | undefined {
  const address = side === 'client' ? endpoints.localAddress : endpoints.remoteAddress;
  const port = side === 'client' ? endpoints.localPort : endpoints.remotePort;
  if (!address || !port) return undefined;
  const host = normalise(address);
  return `${host}:${port}#${ordinal}${isLoopback(host) ? `@${networkNamespace()}` : ''}`;
}

/** For `Link.address` and `channel.listen`. A server does not know by which names it is reached. */
export function portAddress(port: number): string {
  return `http:${port}`;
}

/** What both ends can see of a request. */
export function contentOf(method: string | undefined, url: string): string {
  return `${method} ${pathOf(url)}`;
}

/** The path of a URL or request target, without its credentials, query or fragment. */
export function pathOf(url: string): string {
  return url.replace(/[?#].*$/s, '').replace(/^[a-z][a-z\d+.-]*:\/\/[^/]*/i, '') || '/';
}

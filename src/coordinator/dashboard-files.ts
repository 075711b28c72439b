import { readFile } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { join } from 'node:path';
import { messageOf } from '../util/errors.js';

/** A request picks from this list, and never names a file itself. */
const FILES = new Map([
  ['/', { name: 'index.html', type: 'text/html' }],
  ['/dashboard.js', { name: 'dashboard.js', type: 'text/javascript' }],
  ['/dashboard.css', { name: 'dashboard.css', type: 'text/css' }],
  ['/icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
]);

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

/** Answers a request for one of the dashboard's files, which hold no data. False for any other. */
export function serveDashboard(
  path: string,
  { method }: IncomingMessage,
  response: ServerResponse,
): boolean {
  const file = FILES.get(path);
  if (!file || (method !== 'GET' && method !== 'HEAD')) return false;
  const send = (status: number, type: string, body: Buffer | string): void => {
    response.writeHead(status, {
      'content-type': `${type}; charset=utf-8`,
      'content-security-policy': POLICY,
      'cache-control': 'no-cache',
      'referrer-policy': 'no-referrer',
      'x-content-type-options': 'nosniff',
    });
    response.end(body);
  };
  readFile(join(__dirname, '..', 'dashboard', file.name)).then(
    (body) => send(200, file.type, body),
    (error: NodeJS.ErrnoException) => {
      const cause =
        error.code === 'ENOENT'
          ? 'has not been built. Run "npm run build" in the stillpoint package, then reload'
          : `could not be read: ${error.code ?? messageOf(error)}`;
      send(503, 'text/plain', `The dashboard ${cause}.\n`);
    },
  );
  return true;
}

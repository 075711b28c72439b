import type { IncomingMessage, ServerResponse } from 'node:http';
import { messageOf } from '../util/errors.js';

/** What each path answers. `signal` fires if the client goes away. */
export type Api = Record<string, (signal: AbortSignal, request: IncomingMessage) => unknown>;

export function sendJson(response: ServerResponse, status: number, body: unknown): void {
  const json = JSON.stringify(body);
  response.writeHead(status, {
    'content-type': 'application/json; charset=utf-8',
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
  });
  response.end(`${json}\n`);
}

export function pathOf(request: IncomingMessage): string {
  return (request.url ?? '').split('?', 1)[0] as string;
}

export function durationOf(request: IncomingMessage): number {
  const query = new URLSearchParams(request.url?.split('?')[1]);
  return Number(query.get('durationMs')?.trim() || Number.NaN);
}

/** Never rejects. */
export async function serveApi(
  api: Api,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const path = pathOf(request);
  const route = Object.hasOwn(api, path) && api[path];
  if (!route) {
    sendJson(response, 404, { error: `expected one of ${Object.keys(api).join(', ')}` });
  } else if (request.method !== 'GET' && request.method !== 'HEAD') {
    sendJson(response.setHeader('allow', 'GET, HEAD'), 405, { error: 'expected GET' });
  } else {
    const gone = new AbortController();
    response.on('close', () => gone.abort());
    try {
      sendJson(response, 200, await route(gone.signal, request));
    } catch (error) {
      sendJson(response, error instanceof TypeError ? 400 : 503, { error: messageOf(error) });
    }
  }
}

import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Member } from '../detection/waves/roster.js';
import type { Incident } from '../protocol/incident.js';
import type { InvariantStatus } from '../protocol/invariant.js';
import type { AgentOverview } from '../protocol/overview.js';
import type { Recording } from '../protocol/recording.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { messageOf } from '../util/errors.js';

/** What the routes read. */
export interface ApiState {
  /** Open ones first, then resolved ones from the newest. */
  incidents(): Incident[];
  agents(): Member[];
  invariants(): Promise<InvariantStatus[]>;
  overview(tasks: boolean): Promise<AgentOverview[]>;
  record(durationMs: number, signal: AbortSignal): Promise<Recording>;
  snapshot(signal: AbortSignal): Promise<Snapshot>;
}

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

function durationOf(request: IncomingMessage): number {
  const query = new URLSearchParams(request.url?.split('?')[1]);
  return Number(query.get('durationMs')?.trim() || Number.NaN);
}

/** Never rejects. */
export async function serveApi(
  state: ApiState,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const routes = new Map<string, (signal: AbortSignal) => unknown>([
    ['/v1/snapshot', (signal) => state.snapshot(signal)],
    ['/v1/recording', (signal) => state.record(durationOf(request), signal)],
    ['/v1/incidents', () => state.incidents()],
    ['/v1/agents', () => state.agents()],
    ['/v1/invariants', () => state.invariants()],
    ['/v1/status', () => state.overview(false)],
    ['/v1/dump', () => state.overview(true)],
  ]);
  const route = routes.get(pathOf(request));
  if (!route) {
    sendJson(response, 404, { error: `expected one of ${[...routes.keys()].join(', ')}` });
  } else if (request.method !== 'GET' && request.method !== 'HEAD') {
    sendJson(response.setHeader('allow', 'GET, HEAD'), 405, { error: 'expected GET' });
  } else {
    const gone = new AbortController();
    response.on('close', () => gone.abort());
    try {
      sendJson(response, 200, await route(gone.signal));
    } catch (error) {
      sendJson(response, error instanceof TypeError ? 400 : 503, { error: messageOf(error) });
    }
  }
}

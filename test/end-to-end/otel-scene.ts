import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { messageFrom, type Program, startProgram } from '../support/processes.js';

export const FIXTURES = 'test/end-to-end/fixtures/otel';
export const TRACE = '4bf92f3577b34da6a3ce929d0e0e4736';

export const attributesOf = (item: any) =>
  Object.fromEntries(item.attributes.map(({ key, value }: any) => [key, Object.values(value)[0]]));

/** An OTLP receiver. While `holding`, it leaves exports unanswered. */
export async function startReceiver() {
  const receiver = {
    env: {} as Record<string, string>,
    holding: false,
    requests: [] as { path?: string; type?: string; body: Buffer }[],
    spans: [] as any[],
    /** The latest of each metric from each service. */
    metrics: new Map<string, any>(),
    named: (name: string) => receiver.spans.filter((span) => span.name === `stillpoint.${name}`),
    points: (name: string) =>
      [...receiver.metrics.values()]
        .filter((metric) => metric.name === `stillpoint.${name}`)
        .flatMap((metric) => (metric.sum ?? metric.gauge ?? metric.histogram).dataPoints),
  };
  const server = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (!body) return;
    const type = request.headers['content-type'];
    receiver.requests.push({ path: request.url, type, body });
    const { resourceSpans = [], resourceMetrics = [] } =
      type === 'application/json' ? JSON.parse(String(body)) : {};
    for (const { resource, scopeSpans = [], scopeMetrics = [] } of [
      ...resourceSpans,
      ...resourceMetrics,
    ]) {
      const from = attributesOf(resource)['service.name'];
      for (const { spans, scope } of scopeSpans)
        for (const span of spans) receiver.spans.push({ ...span, from, scope: scope.name });
      for (const { metrics } of scopeMetrics)
        for (const metric of metrics) receiver.metrics.set(`${from} ${metric.name}`, metric);
    }
    if (!receiver.holding) response.end();
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  receiver.env.OTEL_EXPORTER_OTLP_ENDPOINT = `http://127.0.0.1:${(server.address() as any).port}`;
  return receiver;
}

export async function start(fixture: string, env: object) {
  const program = startProgram(`${FIXTURES}/${fixture}.cjs`, { env });
  const { url, loaded } = await messageFrom(program, (message) => message.url);
  return Object.assign(program, { url, loaded });
}

export const allSay = (programs: Program[], key: string) =>
  Promise.all(programs.map((program) => messageFrom(program, (message) => message[key])));

/** After this, all that the programs had to export has arrived. */
export function stopAll(programs: Program[]) {
  for (const { child } of programs) child.send('stop');
  return allSay(programs, 'stopped');
}

export function checkout(orders: string, billing: string, route: string, flags = '01') {
  const via = `${billing}/charge?back=${orders}/${route}`;
  const headers = { traceparent: `00-${TRACE}-00f067aa0ba902b7-${flags}` };
  return fetch(`${orders}/checkout?${new URLSearchParams({ via })}`, { headers });
}

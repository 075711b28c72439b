import { expect, test } from 'vitest';
import { until } from '../support/processes.js';
import { allSay, start, startReceiver, stopAll } from './otel-scene.js';

async function exportWith(env: object) {
  const receiver = await startReceiver();
  const hub = await start('coordinator', { ...receiver.env, AGENT: '1', ...env });
  hub.child.send('invariant');
  await allSay([hub], 'violation');
  await stopAll([hub]);
  return { requests: receiver.requests, hub };
}

test.each([
  ['', 'application/x-protobuf'],
  [' HTTP/JSON ', 'application/json'],
])('protocol %j exports traces and metrics', async (protocol, type) => {
  const { requests } = await exportWith({ OTEL_EXPORTER_OTLP_PROTOCOL: protocol });
  const seen = requests.map((r) => [r.path, r.type, r.body.includes('stillpoint.violation')]);
  expect(seen.sort()).toEqual([
    ['/v1/metrics', type, true],
    ['/v1/traces', type, true],
  ]);
});

test.each([
  [{ OTEL_SDK_DISABLED: 'TRUE' }, /^$/],
  [{ OTEL_TRACES_EXPORTER: 'none', OTEL_METRICS_EXPORTER: 'none' }, /^$/],
  [{ OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' }, /http\/protobuf or http\/json, got "grpc"/],
  [{ OTEL_EXPORTER_OTLP_ENDPOINT: 'no url' }, /OTEL_EXPORTER_OTLP_ENDPOINT to be a URL/],
])('%j exports nothing', async (env, warning) => {
  const { requests, hub } = await exportWith(env);
  expect(requests).toEqual([]);
  await until(() => warning.test(hub.stderr), `stderr to match ${warning}`);
});

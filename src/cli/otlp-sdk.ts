import { OTLPMetricExporter as JsonMetrics } from '@opentelemetry/exporter-metrics-otlp-http';
import { OTLPMetricExporter as ProtobufMetrics } from '@opentelemetry/exporter-metrics-otlp-proto';
import { OTLPTraceExporter as JsonTraces } from '@opentelemetry/exporter-trace-otlp-http';
import { OTLPTraceExporter as ProtobufTraces } from '@opentelemetry/exporter-trace-otlp-proto';
import {
  defaultResource,
  detectResources,
  envDetector,
  resourceFromAttributes,
} from '@opentelemetry/resources';
import { MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics';
import { BatchSpanProcessor, TracerProvider } from '@opentelemetry/sdk-trace';
import { printWarning } from '../report/emit.js';
import { setFallbackProviders } from '../telemetry/sdk.js';
import { messageOf } from '../util/errors.js';

export type OtlpProtocol = 'http/protobuf' | 'http/json';

const METRIC_INTERVAL_MS = 60_000;

interface Exporter {
  export(batch: never, done: (result: { code: number; error?: Error }) => void): void;
}

/** The SDK tells only its diagnostic logger of a failure. This warns once for each outage. */
function warnOfFailures<E extends Exporter>(signal: string, exporter: E): E {
  const send = exporter.export.bind(exporter);
  let failing = false;
  const watched: Exporter['export'] = (batch, done) =>
    send(batch, (result) => {
      const failed = result.code !== 0;
      if (failed && !failing)
        printWarning(`could not export ${signal} over OTLP (${messageOf(result.error)}).`);
      failing = failed;
      done(result);
    });
  return Object.assign(exporter, { export: watched });
}

/** The exporters read their endpoints, headers, timeouts and certificates from the environment. */
export function startSdk(
  traces: OtlpProtocol | undefined,
  metrics: OtlpProtocol | undefined,
): () => Promise<void> {
  const resource = defaultResource()
    .merge(resourceFromAttributes({ 'service.name': 'stillpoint' }))
    .merge(detectResources({ detectors: [envDetector] }));
  const interval = Number(process.env.OTEL_METRIC_EXPORT_INTERVAL);
  const Traces = traces === 'http/json' ? JsonTraces : ProtobufTraces;
  const Metrics = metrics === 'http/json' ? JsonMetrics : ProtobufMetrics;
  const providers = {
    trace:
      traces &&
      new TracerProvider({
        resource,
        spanProcessors: [
          new BatchSpanProcessor({ exporter: warnOfFailures('traces', new Traces()) }),
        ],
      }),
    metrics:
      metrics &&
      new MeterProvider({
        resource,
        readers: [
          new PeriodicExportingMetricReader({
            exporter: warnOfFailures('metrics', new Metrics()),
            exportIntervalMillis: interval > 0 ? interval : METRIC_INTERVAL_MS,
          }),
        ],
      }),
  };
  setFallbackProviders(providers);
  return async () => {
    setFallbackProviders({});
    await Promise.allSettled([providers.trace?.shutdown(), providers.metrics?.shutdown()]);
  };
}

import { printWarning } from '../report/emit.js';
import type { OtlpProtocol } from './otlp-sdk.js';

function setting(name: string): string | undefined {
  return process.env[`OTEL_${name}`]?.trim().toLowerCase() || undefined;
}

/** Undefined if the signal is not to be exported. A setting that cannot be followed gets a warning. */
function protocolOf(signal: 'TRACES' | 'METRICS'): OtlpProtocol | undefined {
  const refuse = (reason: string): undefined =>
    void printWarning(`${signal.toLowerCase()} are not exported: ${reason}.`);
  const specific = (name: string): string =>
    setting(`EXPORTER_OTLP_${signal}_${name}`)
      ? `EXPORTER_OTLP_${signal}_${name}`
      : `EXPORTER_OTLP_${name}`;
  const exporters = setting(`${signal}_EXPORTER`)?.split(/\s*,\s*/);
  const endpoint = setting(specific('ENDPOINT'));
  if (exporters ? exporters.includes('none') : !endpoint) return undefined;
  if (exporters && !exporters.includes('otlp')) {
    return refuse(`expected OTEL_${signal}_EXPORTER to be otlp or none, got "${exporters}"`);
  }
  // The exporter would fall back to localhost without a word.
  if (endpoint && !(/^https?:\/\//.test(endpoint) && URL.canParse(endpoint))) {
    return refuse(
      `expected OTEL_${specific('ENDPOINT')} to be a URL such as http://collector:4318`,
    );
  }
  const protocol = setting(specific('PROTOCOL')) ?? 'http/protobuf';
  if (protocol === 'http/protobuf' || protocol === 'http/json') return protocol;
  return refuse(
    `expected OTEL_${specific('PROTOCOL')} to be http/protobuf or http/json, got "${protocol}" (collectors take OTLP over HTTP on port 4318)`,
  );
}

/** Starts OTLP export if the standard `OTEL_*` variables ask for it. The result flushes and stops it. */
export async function startOtlp(): Promise<() => Promise<void>> {
  const disabled = ['true', '1'].includes(setting('SDK_DISABLED') ?? '');
  const [traces, metrics] = disabled ? [] : [protocolOf('TRACES'), protocolOf('METRICS')];
  if (!traces && !metrics) return async () => undefined;
  const { startSdk } = require('./otlp-sdk.js') as typeof import('./otlp-sdk.js');
  return startSdk(traces, metrics);
}

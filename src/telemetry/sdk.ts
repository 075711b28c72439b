/**
 * Finds the application's OpenTelemetry SDK in the registry that all 1.x copies of the API share.
 * No copy is loaded: one that is newer than the SDK's own would silently record nothing.
 */
import type {
  Context,
  ContextManager,
  MeterProvider,
  Span,
  TracerProvider,
} from '@opentelemetry/api';
import { SIGNALS, type Signal, type TraceIds } from '../protocol/telemetry.js';
import { printWarning } from '../report/emit.js';
import { messageOf } from '../util/errors.js';

export interface Providers {
  trace?: TracerProvider | undefined;
  metrics?: MeterProvider | undefined;
}

const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const SPAN = Symbol.for('OpenTelemetry Context Key SPAN');
const SUPPRESSED = Symbol.for('OpenTelemetry SDK Context Key SUPPRESS_TRACING');
const host = globalThis as { [REGISTRY]?: Providers & { context?: ContextManager } };

export const SCOPE = 'stillpoint';

function contextOf(values: ReadonlyMap<symbol, unknown>): Context {
  return {
    getValue: (key) => values.get(key),
    setValue: (key, value) => contextOf(new Map(values).set(key, value)),
    deleteValue: (key) => contextOf(new Map([...values].filter(([other]) => other !== key))),
  };
}

export const ROOT = contextOf(new Map());
const UNTRACED = ROOT.setValue(SUPPRESSED, true);
let fallback: Providers = {};
let warned = false;

/** For the command line, which has no application to register an SDK. */
export function setFallbackProviders(providers: Providers): void {
  fallback = providers;
}

export function tracerProvider(): TracerProvider | undefined {
  return host[REGISTRY]?.trace ?? fallback.trace;
}

export function meterProvider(): MeterProvider | undefined {
  return host[REGISTRY]?.metrics ?? fallback.metrics;
}

export function exportedSignals(): Signal[] {
  return SIGNALS.filter((signal) => (signal === 'traces' ? tracerProvider() : meterProvider()));
}

export function activeContext(): Context | undefined {
  return host[REGISTRY]?.context?.active();
}

export function isUntraced(): boolean {
  return activeContext()?.getValue(SUPPRESSED) === true;
}

function within<R>(context: Context, fn: () => R): R {
  const manager = host[REGISTRY]?.context;
  return manager ? manager.with(context, fn) : fn();
}

/** Runs control traffic, so that instrumentations make no spans of it. */
export function untraced<R>(fn: () => R): R {
  return within(UNTRACED, fn);
}

/** Runs application code that control traffic led to, so that it is traced again. */
export function retraced<R>(fn: () => R): R {
  return isUntraced() ? within(ROOT, fn) : fn();
}

/** An SDK runs the application's samplers and processors, whose faults must not stop detection. */
export function guarded<R>(fn: () => R): R | undefined {
  try {
    return fn();
  } catch (error) {
    if (!warned) printWarning(`the OpenTelemetry SDK failed (${messageOf(error)}).`);
    warned = true;
    return undefined;
  }
}

export function idsOfSpan(span: Span | undefined): TraceIds | undefined {
  const { traceId = '', spanId = '', traceFlags = 0 } = span?.spanContext() ?? {};
  const valid = /^(?!0+$)[\da-f]{32}$/i.test(traceId) && /^(?!0+$)[\da-f]{16}$/i.test(spanId);
  return valid ? { traceId, spanId, sampled: (traceFlags & 1) === 1 } : undefined;
}

export function idsIn(context: Context | undefined): TraceIds | undefined {
  return guarded(() => idsOfSpan(context?.getValue(SPAN) as Span | undefined));
}

export function spanContextOf(ids: TraceIds): ReturnType<Span['spanContext']> {
  return {
    traceId: ids.traceId,
    spanId: ids.spanId,
    traceFlags: Number(ids.sampled),
    isRemote: true,
  };
}

/** A context whose span is known only by its ids, and records nothing. */
export function childOf(ids: TraceIds): Context {
  const same = (): Span => span;
  const span: Span = {
    spanContext: () => spanContextOf(ids),
    isRecording: () => false,
    setAttribute: same,
    setAttributes: same,
    addEvent: same,
    addLink: same,
    addLinks: same,
    setStatus: same,
    updateName: same,
    recordException: () => undefined,
    end: () => undefined,
  };
  return ROOT.setValue(SPAN, span);
}

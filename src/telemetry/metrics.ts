import type { Counter, Histogram, MeterProvider, ObservableResult } from '@opentelemetry/api';
import type { Incident } from '../protocol/incident.js';
import { sumOf } from '../util/collections.js';
import { guarded, meterProvider, SCOPE } from './sdk.js';

interface Instruments {
  incidents: Counter;
  resolutions: Counter;
  violations: Counter;
  messages: Counter;
  latency: Histogram;
  waiters: Histogram;
}

/** Reads an agent's queues: for each kind of resource, the number of waiters. */
type Queues = () => { service: string; waiters: ReadonlyMap<string, number> };

const SECONDS = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120];
const made = new WeakMap<MeterProvider, Instruments>();
const queues = new Set<Queues>();

function observeQueues(result: ObservableResult): void {
  for (const read of queues) {
    const { service, waiters } = read();
    for (const [kind, count] of waiters) {
      result.observe(count, { 'stillpoint.service': service, 'stillpoint.resource.kind': kind });
    }
  }
}

function createInstruments(provider: MeterProvider): Instruments {
  const meter = provider.getMeter(SCOPE);
  const counter = (name: string, unit: string, description: string): Counter =>
    meter.createCounter(`stillpoint.${name}`, { unit, description });
  meter
    .createObservableGauge('stillpoint.resource.waiters', {
      unit: '{request}',
      description: 'Requests queued for a slot',
    })
    .addCallback(observeQueues);
  return {
    incidents: counter('incidents', '{incident}', 'Incidents raised'),
    resolutions: counter('resolutions', '{incident}', 'Incidents resolved'),
    violations: counter('violations', '{violation}', 'Invariants found violated'),
    messages: counter('control.messages', '{message}', 'Messages between agents and coordinators'),
    latency: meter.createHistogram('stillpoint.detection.latency', {
      unit: 's',
      description: 'Time from the standstill to its incident',
      advice: { explicitBucketBoundaries: SECONDS },
    }),
    waiters: meter.createHistogram('stillpoint.incident.waiters', {
      unit: '{request}',
      description: "Requests queued for an incident's resources when it was raised",
    }),
  };
}

function measure(record: (instruments: Instruments) => void): void {
  const provider = meterProvider();
  if (!provider) return;
  guarded(() => {
    const instruments = made.get(provider) ?? createInstruments(provider);
    made.set(provider, instruments);
    record(instruments);
  });
}

/** Reports an agent's waiters in a gauge, until the returned function is called. */
export function measureQueues(read: Queues): () => void {
  queues.add(read);
  measure(() => undefined);
  return () => void queues.delete(read);
}

export function countMessage(
  role: 'agent' | 'coordinator',
  direction: 'sent' | 'received',
  type: string,
): void {
  measure(({ messages }) =>
    messages.add(1, {
      'stillpoint.role': role,
      'stillpoint.message.direction': direction,
      'stillpoint.message.type': type,
    }),
  );
}

export function countViolation(name: string): void {
  measure(({ violations }) => violations.add(1, { 'stillpoint.invariant.name': name }));
}

export function countIncident({ kind, verdict, resolution, resources, telemetry }: Incident): void {
  const attributes = { 'stillpoint.incident.kind': kind, 'stillpoint.incident.verdict': verdict };
  measure(({ incidents, resolutions, latency, waiters }) => {
    if (resolution) {
      resolutions.add(1, { ...attributes, 'stillpoint.incident.resolution': resolution });
      return;
    }
    incidents.add(1, attributes);
    waiters.record(
      sumOf(resources, (resource) => resource.waiters),
      attributes,
    );
    if (telemetry?.waitedMs !== undefined) latency.record(telemetry.waitedMs / 1000, attributes);
  });
}

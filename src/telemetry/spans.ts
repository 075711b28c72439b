import type { Attributes, Context, Link } from '@opentelemetry/api';
import type { Snapshot } from '../protocol/snapshot.js';
import type { TraceIds } from '../protocol/telemetry.js';
import { messageOf } from '../util/errors.js';
import { countViolation } from './metrics.js';
import {
  activeContext,
  guarded,
  idsOfSpan,
  isUntraced,
  ROOT,
  SCOPE,
  tracerProvider,
} from './sdk.js';

const STATUS_ERROR = 2;

interface FinishedSpan {
  attributes: Attributes;
  parent?: Context | undefined;
  links?: Link[];
  startTime?: Date;
  error?: string | undefined;
}

/** Emits a finished span. Its attributes are given at the start, where a sampler can see them. */
export function emitSpan(name: string, finished: FinishedSpan): TraceIds | undefined {
  const { parent = ROOT, error, ...options } = finished;
  return guarded(() => {
    const span = tracerProvider()
      ?.getTracer(SCOPE)
      .startSpan(`stillpoint.${name}`, options, parent);
    if (error !== undefined) span?.setStatus({ code: STATUS_ERROR, message: error });
    span?.end();
    return idsOfSpan(span);
  });
}

/** Gives only counts, since variables and payloads are the application's data. */
export function snapshotAttributes({ instances, inTransit, missing }: Snapshot): Attributes {
  return {
    'stillpoint.services': [...new Set(instances.map(({ service }) => service))].sort(),
    'stillpoint.snapshot.instances': instances.length,
    'stillpoint.snapshot.in_transit': inTransit.length,
    'stillpoint.snapshot.missing': missing.length,
  };
}

export function emitViolation(name: string, snapshot: Snapshot): void {
  countViolation(name);
  emitSpan('violation', {
    attributes: { 'stillpoint.invariant.name': name, ...snapshotAttributes(snapshot) },
    error: `invariant "${name}" is violated`,
  });
}

/** A span for a query, under its caller's. `describe` gets no result if the query failed. */
export async function spanOver<T>(
  name: string,
  query: () => Promise<T>,
  describe: (result?: T) => Attributes,
): Promise<T> {
  if (!tracerProvider()) return query();
  // A request to the coordinator's API is untraced, but the query that it starts gets a span.
  const begun = { parent: isUntraced() ? ROOT : activeContext(), startTime: new Date() };
  try {
    const result = await query();
    emitSpan(name, { ...begun, attributes: describe(result) });
    return result;
  } catch (error) {
    emitSpan(name, { ...begun, attributes: describe(), error: messageOf(error) });
    throw error;
  }
}

export function spanOverSnapshot(take: () => Promise<Snapshot>): Promise<Snapshot> {
  return spanOver('snapshot', take, (snapshot) => (snapshot ? snapshotAttributes(snapshot) : {}));
}

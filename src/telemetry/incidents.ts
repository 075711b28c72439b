import type { Attributes, Link } from '@opentelemetry/api';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import type { TraceIds } from '../protocol/telemetry.js';
import { eventOf } from '../report/emit.js';
import { formatIncident, headline } from '../report/text.js';
import { trim } from '../util/collections.js';
import { countIncident } from './metrics.js';
import { childOf, guarded, spanContextOf, tracerProvider } from './sdk.js';
import { emitSpan } from './spans.js';

/** As many as an SDK keeps by default. */
const LINKS_MAX = 128;
const REPORT_LENGTH_MAX = 16_000;

interface Flushable {
  getDelegate?(): Flushable;
  forceFlush?(): Promise<void>;
}

function attributesOf(incident: Incident): Attributes {
  const { tasks, resources, resolution } = incident;
  const site = [
    ...tasks.flatMap((task) => task.waits),
    ...tasks.flatMap((task) => task.holds),
  ].find((part) => part.site)?.site;
  return {
    'stillpoint.incident.id': incident.id,
    'stillpoint.incident.kind': incident.kind,
    'stillpoint.incident.verdict': incident.verdict,
    'stillpoint.incident.blocked_behind': incident.blockedBehind,
    'stillpoint.services': incident.services,
    'stillpoint.resources': [...new Set(resources.map(({ name }) => name))].slice(0, LINKS_MAX),
    'stillpoint.report': formatIncident(incident).slice(0, REPORT_LENGTH_MAX),
    ...(resolution && { 'stillpoint.incident.resolution': resolution }),
    ...(site && {
      'code.file.path': site.file,
      'code.line.number': site.line,
      'code.column.number': site.column,
    }),
    ...(site?.function && { 'code.function.name': site.function }),
  };
}

function linksOf({ tasks }: Incident): Link[] {
  const links = new Map<string, Link>();
  for (const { trace, service, name } of tasks) {
    if (!trace || links.size >= LINKS_MAX) continue;
    links.set(trace.spanId, {
      context: spanContextOf(trace),
      attributes: { 'stillpoint.service': service, 'stillpoint.task.name': name },
    });
  }
  return [...links.values()];
}

/** A stuck process is about to be killed, or is already exiting, and its next batch may never leave. */
function flush(): void {
  const provider = tracerProvider() as Flushable | undefined;
  (provider?.getDelegate?.() ?? provider)?.forceFlush?.().catch(() => undefined);
}

/** Emits the incidents that name `emitter`: once when raised, whatever the verdict becomes, and once when resolved. */
export class IncidentEmitter {
  /** Each open incident's own span, if it has one. */
  readonly #open = new Map<string, TraceIds | undefined>();

  constructor(private readonly emitter: string) {}

  emit(incident: Incident): void {
    const { id, telemetry, resolvedAt } = incident;
    if (!telemetry || (resolvedAt === undefined && this.#open.has(id))) return;
    if (telemetry.metrics === this.emitter) countIncident(incident);
    const traces = telemetry.traces === this.emitter && tracerProvider();
    const span = traces ? guarded(() => this.#span(incident)) : undefined;
    if (resolvedAt === undefined) trim(this.#open.set(id, span), LIMITS.openIncidents);
    else this.#open.delete(id);
    if (span) guarded(flush);
  }

  #span(incident: Incident): TraceIds | undefined {
    // Under an unsampled parent the span would be dropped, so it then starts a trace of its own.
    const parent = [this.#open.get(incident.id), ...incident.tasks.map((task) => task.trace)].find(
      (ids) => ids?.sampled,
    );
    return emitSpan(eventOf(incident), {
      attributes: attributesOf(incident),
      links: linksOf(incident),
      parent: parent && childOf(parent),
      error: incident.resolvedAt === undefined ? headline(incident) : undefined,
    });
  }
}

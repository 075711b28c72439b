import type { Finding } from '../detection/findings/describe.js';
import type { ReportGraph } from '../detection/graph/report-graph.js';
import type { Report } from '../protocol/messages.js';
import { AGENT, type IncidentTelemetry, SIGNALS } from '../protocol/telemetry.js';

/** Names one emitter for each signal. All coordinators follow the same agent's choice, so they agree. */
export function withEmitters(finding: Finding, graph: ReportGraph, reports: Report[]): Finding {
  if (!reports.some(({ waits }) => waits?.nominations)) return finding;
  const { incident } = finding;
  const instances = new Set([...incident.tasks, ...incident.resources].map((p) => p.instance));
  const involved = reports
    .filter(({ instance }) => instances.has(instance))
    .sort((a, b) => (a.instance < b.instance ? -1 : 1));
  const telemetry: IncidentTelemetry = {};
  for (const signal of SIGNALS) {
    const agent = involved.find(({ waits }) => waits?.nominations?.[signal] === AGENT);
    const emitter = agent?.instance ?? involved[0]?.waits?.nominations?.[signal];
    if (emitter) telemetry[signal] = emitter;
  }
  const waited = incident.tasks.flatMap(
    ({ instance, id }) => graph.task(instance, id)?.waitedMs ?? [],
  );
  const waitedMs = waited.length > 0 ? waited.reduce((a, b) => Math.min(a, b)) : undefined;
  const stillMs = incident.kind === 'deadlock' ? undefined : incident.resources[0]?.stillMs;
  telemetry.waitedMs = stillMs ?? waitedMs;
  return { ...finding, incident: { ...incident, telemetry } };
}

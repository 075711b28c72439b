import type { Connection, Violation } from '../coordinator/coordinator-api.js';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { formatSnapshot } from '../report/snapshot-text.js';
import { trim } from '../util/collections.js';
import { type JsonFlag, jsonText, print, reportFor } from './output.js';

const REMEMBERED_MAX = 4 * (LIMITS.openIncidents + LIMITS.resolvedIncidents);

/** Several sources report one incident, so it is passed on only at a new stage: suspected, confirmed, resolved. */
export function newsFilter(): (incident: Incident) => boolean {
  const latest = new Map<string, { stage: number; detectedAt: string; resolvedAt?: string }>();
  return ({ id, verdict, detectedAt, resolvedAt }) => {
    const stage = resolvedAt ? 3 : verdict === 'confirmed' ? 2 : 1;
    const known = latest.get(id);
    // An id can come back after its resolution, as when one resource stalls twice.
    const again = known?.resolvedAt !== undefined && detectedAt > known.resolvedAt;
    const earlier = known && resolvedAt !== undefined && resolvedAt < known.detectedAt;
    if (known && !again && (earlier || stage <= known.stage)) return false;
    trim(latest.set(id, { stage, detectedAt, resolvedAt }), REMEMBERED_MAX);
    return true;
  };
}

export function onIncident(source: Connection, listener: (incident: Incident) => void): void {
  for (const event of ['deadlock', 'leak', 'stall', 'resolved'] as const)
    source.on(event, listener);
}

export function printIncident(incident: Incident, { json }: JsonFlag): void {
  print(json ? jsonText(incident) : `\n${reportFor(process.stdout, incident)}`);
}

/** In JSON, a violation is its snapshot with one more field, so that `show` can open a whole log. */
export function printViolation({ name, snapshot }: Violation, { json }: JsonFlag): void {
  print(json ? jsonText({ violated: name, ...snapshot }) : `\n${formatSnapshot(snapshot, name)}`);
}

/** Resolves when the user asks this process to stop. A second signal ends it at once. */
export function untilStopped(): Promise<void> {
  return new Promise((resolve) => {
    const stop = (): void => {
      process.off('SIGINT', stop).off('SIGTERM', stop);
      resolve();
    };
    process.on('SIGINT', stop).on('SIGTERM', stop);
  });
}

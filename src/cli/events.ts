import type { Connection, Violation } from '../coordinator/coordinator-api.js';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { formatSnapshot } from '../report/snapshot-text.js';
import { trim } from '../util/collections.js';
import { type JsonFlag, jsonText, print, reportFor } from './output.js';

const REMEMBERED_MAX = 4 * (LIMITS.openIncidents + LIMITS.resolvedIncidents);

/** Sources overlap, so an incident is news only when it moves on: suspected, confirmed, resolved. */
export function newsFilter(): (incident: Incident) => boolean {
  const stages = new Map<string, number>();
  return ({ id, verdict, resolvedAt }) => {
    const stage = resolvedAt ? 3 : verdict === 'confirmed' ? 2 : 1;
    if (stage <= (stages.get(id) ?? 0)) return false;
    trim(stages.set(id, stage), REMEMBERED_MAX);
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

/** As JSON it is its witness with one more field, so that `show` opens a whole log. */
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

import type { Incident } from '../protocol/incident.js';
import { counted } from '../report/columns.js';

export function durationText(ms: number): string {
  const seconds = Math.max(0, ms) / 1000;
  if (seconds < 60) return `${seconds.toFixed(1)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

export function stateText(incident: Incident): string {
  const { detectedAt, resolvedAt, resolution, supersededBy, blockedBehind } = incident;
  const since = new Date(detectedAt).toLocaleString();
  if (!resolvedAt) {
    const behind = blockedBehind ? ` · ${counted(blockedBehind, 'request')} blocked behind it` : '';
    return `Open since ${since}${behind}`;
  }
  const how = { cleared: 'Resolved', broken: 'Broken', lost: 'Lost from sight' };
  const lasted = durationText(Date.parse(resolvedAt) - Date.parse(detectedAt));
  return `${supersededBy ? 'Withdrawn' : how[resolution ?? 'cleared']} after ${lasted} · detected ${since}`;
}

export function toneOf({ resolvedAt, resolution, supersededBy, verdict }: Incident): string {
  if (resolvedAt) return resolution === 'lost' || supersededBy ? 'unknown' : 'good';
  return verdict === 'confirmed' ? 'bad' : 'warn';
}

/** An id comes back when its deadlock does, so a past occurrence is named by its time too. */
export function linkTo({ id, detectedAt, resolvedAt }: Incident): string {
  return `#/incidents/${encodeURIComponent(id)}${resolvedAt ? `/${Date.parse(detectedAt)}` : ''}`;
}

export function linkedBy(hash: string, incidents: Incident[]): Incident | undefined {
  return incidents.find((one) => [linkTo(one), linkTo({ ...one, resolvedAt: '' })].includes(hash));
}

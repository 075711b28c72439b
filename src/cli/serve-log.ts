import type { LogEntry } from '../coordinator/coordinator-api.js';
import type { Incident } from '../protocol/incident.js';
import { printWarning } from '../report/emit.js';
import { type JsonFlag, jsonText } from './output.js';

type ServeEntry =
  | LogEntry
  | { event: 'started'; url: string }
  | { event: 'stopped' }
  | ({ event: 'incident' } & Pick<Incident, 'id' | 'kind' | 'verdict' | 'services' | 'resolution'>);

export function incidentEntry({ id, kind, verdict, services, resolution }: Incident): ServeEntry {
  return { event: 'incident', id, kind, verdict, services, resolution };
}

function levelOf(entry: ServeEntry): string {
  if (entry.event === 'fault') return 'error';
  const raised = entry.event === 'incident' && entry.resolution === undefined;
  return raised || entry.event === 'refused' ? 'warn' : 'info';
}

/** The text log has only what a person must know. The JSON log has every event, on stderr. */
export function serveLog(format: 'text' | 'json', { json }: JsonFlag): (entry: ServeEntry) => void {
  return (entry) => {
    if (format === 'json') {
      const line = jsonText({ time: new Date().toISOString(), level: levelOf(entry), ...entry });
      process.stderr.write(`${line}\n`);
    } else if (entry.event === 'started') {
      (json ? process.stderr : process.stdout).write(`Stillpoint is listening on ${entry.url}\n`);
    } else if (entry.event === 'fault') printWarning(entry.message);
    else if (entry.event === 'refused')
      printWarning(`refused ${entry.address ?? 'a connection'}: ${entry.message}`);
  };
}

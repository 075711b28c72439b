import type { Incident } from '../protocol/incident.js';
import { Arguments } from '../util/arguments.js';
import { paragraphs } from './columns.js';
import { resourceText, rowsOf, siteText } from './rows.js';
import { plain } from './terminal.js';

const ROWS_MAX = 40;
const KINDS = { deadlock: 'Deadlock', leak: 'Leak', stall: 'Stall' } as const;

export function headline({ kind, verdict, services }: Incident): string {
  const where =
    services.length > 1
      ? `across ${services.slice(0, -1).join(', ')} and ${services.at(-1)}`
      : `in ${services[0]}`;
  return `${KINDS[kind]} (${verdict}) ${where}`;
}

function widest(texts: string[]): number {
  return texts.reduce((width, text) => Math.max(width, text.length), 0);
}

function table(incident: Incident): string[] {
  const all = rowsOf(incident);
  const rows = all.slice(0, ROWS_MAX);
  const indent = widest(rows.map((row) => plain(row.service))) + 2;
  const column = Math.min(60, widest(rows.flatMap((row) => row.lines.map((l) => plain(l.text)))));
  const lines = rows.flatMap(({ service, name, lines }) => [
    `  ${plain(service).padEnd(indent)}${plain(name)}`,
    ...lines.map(({ text, site }) => {
      const line = site
        ? `${plain(text).padEnd(column)}  at ${plain(siteText(site))}`
        : plain(text);
      return `  ${' '.repeat(indent)}${line}`;
    }),
  ]);
  if (all.length > rows.length) lines.push(`  and ${all.length - rows.length} more kinds of task`);
  return lines;
}

function ending({ detectedAt, resolvedAt = '', resolution, supersededBy }: Incident): string {
  const seconds = ((Date.parse(resolvedAt) - Date.parse(detectedAt)) / 1000).toFixed(1);
  if (supersededBy) return `Withdrawn after ${seconds} s, as a deadlock or leak accounts for it`;
  if (resolution === 'lost') return `Lost from sight after ${seconds} s, as an agent went away`;
  return `${resolution === 'broken' ? 'Broken' : 'Resolved'} after ${seconds} s`;
}

function remarks({ resources, tasks, victim }: Incident): string[] {
  const lines = resources.flatMap((resource) => {
    const { note, stillMs, front } = resource;
    const what = resourceText(resource);
    const where = front?.site ? `, at ${siteText(front.site)}` : '';
    return [
      note && `The ${what} ${note}.`,
      stillMs !== undefined &&
        `The queue for ${what} has not moved for ${(stillMs / 1000).toFixed(1)} s.`,
      front && `First in the queue is ${resource.service} ${front.name}${where}.`,
    ];
  });
  const failed = tasks.find((task) => task.id === victim);
  lines.push(failed && `To break it, one ${failed.service} ${failed.name} gets a DeadlockError.`);
  return [...new Set(lines)].flatMap((line) => (line ? `  ${plain(line)}` : []));
}

/**
 * The report: who holds what, who waits where, and on which line.
 *
 * @example
 * agent.on('deadlock', (incident) => logger.error(formatIncident(incident)));
 */
export function formatIncident(incident: Incident): string {
  const lists = ['services', 'tasks', 'resources', 'inferences'] as const;
  const ok = incident?.kind in KINDS && lists.every((list) => Array.isArray(incident[list]));
  new Arguments('formatIncident').expect(ok, 'an incident', incident);

  const title = plain(headline(incident));
  const { blockedBehind: count, inferences, resolvedAt } = incident;
  const parts = [
    [resolvedAt ? `${ending(incident)}: ${title}` : title],
    table(incident),
    remarks(incident),
  ];
  if (inferences.length > 0) {
    parts.push(['  Not confirmed, because:', ...inferences.map((i) => `  - ${plain(i.message)}`)]);
  }
  const more = incident.kind === 'deadlock' ? 'more ' : '';
  if (count > 0 && !resolvedAt) {
    parts.push([
      `  ${count} ${more}${count === 1 ? 'request is' : 'requests are'} blocked behind it.`,
    ]);
  }
  return paragraphs(parts);
}

import type { Incident, Site } from '../protocol/incident.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { getOrCreate, groupBy } from '../util/collections.js';
import { missingText, resourceText, rowsOf, siteText } from './rows.js';
import { UNKNOWN_END } from './snapshot-text.js';
import { plain } from './terminal.js';
import { headline } from './text.js';

/**
 * Mermaid reads HTML, Markdown, maths, icons and directives even inside quotes. So all but plain
 * words becomes an entity, as does whatever could start a Markdown list or a link.
 */
const MARKUP = /^[^\p{L}\p{N}]|(?<=^\d+)[.)]|(?<=www)\.|[^\p{L}\p{N} .,/()-]/giu;

export function escapeMarkup(text: string): string {
  return plain(text).replace(MARKUP, (c) => `#${c.codePointAt(0)};`);
}

function label(...lines: string[]): string {
  return `"${lines.map(escapeMarkup).join('<br/>') || ' '}"`;
}

function edge(from: string, verb: string, site: Site | undefined, to: string): string {
  return `${from} -->|${label(verb, ...(site ? [siteText(site)] : []))}| ${to}`;
}

function flowchart(title: string, lines: Iterable<string>): string {
  const body = [...lines].map((line) => `    ${line}`);
  return ['flowchart LR', `  subgraph whole[${label(title)}]`, ...body, '  end'].join('\n');
}

/** The wait graph, with like tasks as one node. Each arrow points at what must move first. */
export function incidentDiagram(incident: Incident): string {
  const rows = rowsOf(incident);
  const nodeOf = new Map(rows.flatMap((row, at) => row.tasks.map(({ id }) => [id, `t${at}`])));
  const resourceOf = new Map(incident.resources.map(({ id }, at) => [id, `r${at}`]));
  const lines = new Set<string>();
  incident.resources.forEach((resource, at) => {
    const { service, held, capacity, waiters } = resource;
    const use = `${held} of ${capacity} held, ${waiters} waiting`;
    lines.add(`r${at}([${label(service, resourceText(resource), use)}])`);
  });
  rows.forEach(({ service, name, count }, at) => {
    lines.add(`t${at}[${label(service, name, ...(count > 1 ? [`${count} alike`] : []))}]`);
  });
  const others = new Map<string, string>();
  for (const { id, holds, waits } of incident.tasks) {
    const node = nodeOf.get(id);
    if (!node) continue;
    for (const { resource, site } of holds) {
      const held = resourceOf.get(resource);
      if (held) lines.add(edge(held, 'held by', site, node));
    }
    for (const wait of waits) {
      const targets = [
        resourceOf.get(wait.resource ?? ''),
        ...wait.tasks.map((t) => nodeOf.get(t)),
      ];
      if (!targets.some(Boolean)) {
        const other = getOrCreate(others, wait.label, () => `o${others.size}`);
        lines.add(`${other}[/${label(wait.label)}/]`);
        targets.push(other);
      }
      for (const target of targets) {
        const ownScope = wait.kind === 'tasks' && target === node;
        if (target && !ownScope) lines.add(edge(node, 'waits for', wait.site, target));
      }
    }
  }
  const how = incident.supersededBy ? 'withdrawn' : (incident.resolution ?? 'resolved');
  const ending = incident.resolvedAt ? `, since ${how}` : '';
  return flowchart(headline(incident) + ending, lines);
}

/** Services with their variables, and an arrow for each kind of message in transit. */
export function snapshotDiagram({ takenAt, instances, inTransit, missing }: Snapshot): string {
  const nodes = new Map<string | null, string>();
  const lines: string[] = [];
  const byService = groupBy(instances, ({ service }): string | null => service);
  const nodeOf = (service: string | null): string =>
    getOrCreate(nodes, service, () => {
      const replicas = byService.get(service) ?? [];
      const values = replicas.flatMap(({ instance, variables }) =>
        Object.entries(variables).map(
          ([name, value]) =>
            `${replicas.length > 1 ? `(${instance}) ` : ''}${name} = ${JSON.stringify(value)}`,
        ),
      );
      lines.push(`s${nodes.size}[${label(service ?? UNKNOWN_END, ...values)}]`);
      return `s${nodes.size}`;
    });
  for (const service of byService.keys()) nodeOf(service);
  const arrows = groupBy(
    inTransit,
    ({ from, to, kind, name }) => `${nodeOf(from)} -->|${label(`${kind} ${name}`)}| ${nodeOf(to)}`,
  );
  for (const [arrow, { length }] of arrows) {
    lines.push(length > 1 ? arrow.replace('"|', `<br/>${length} alike"|`) : arrow);
  }
  const gaps = missing.map(missingText);
  if (gaps.length > 0) lines.push(`missing[/${label('Missing', ...gaps)}/]`);
  return flowchart(`${gaps.length > 0 ? 'Incomplete snapshot' : 'Snapshot'} at ${takenAt}`, lines);
}

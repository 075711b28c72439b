import type { AgentOverview, Overview } from '../protocol/overview.js';
import { columns, counted } from './columns.js';
import { plain } from './terminal.js';

const RESOURCES_SHOWN = 10;

/** One section for each agent, by service. */
export function formatAgents(
  agents: AgentOverview[],
  linesOf: (overview: Overview) => string[],
): string {
  const sections = agents
    .toSorted((a, b) => a.service.localeCompare(b.service))
    .map(({ service, instance, overview }) => {
      const title = plain(`${service} (${instance})`);
      if (!overview) return `${title} did not answer`;
      return [`${title}: ${counted(overview.taskCount, 'task')}`, ...linesOf(overview)].join('\n');
    });
  return sections.join('\n\n') || 'No agent has joined.';
}

/** Each agent with its busiest resources. */
export function formatStatus(agents: AgentOverview[]): string {
  return formatAgents(agents, ({ resources, resourceCount }) => {
    const rows = resources
      .slice(0, RESOURCES_SHOWN)
      .map(({ kind, name, held, capacity, waiters }) => [
        `${kind} "${name}"`,
        `${held}${capacity === null ? '' : ` of ${capacity}`} held`,
        `${waiters} waiting`,
      ]);
    const more = resourceCount - rows.length;
    return columns(more > 0 ? [...rows, [`and ${counted(more, 'more resource')}`]] : rows);
  });
}

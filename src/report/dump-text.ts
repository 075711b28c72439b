import type { AgentOverview, Overview, TaskOverview } from '../protocol/overview.js';
import { groupBy } from '../util/collections.js';
import { columns, counted } from './columns.js';
import { siteText } from './rows.js';
import { formatAgents } from './status-text.js';

const OWN_WORK = 'its own work inside ';

/** Tells a task and the scopes that it waits for as one, as the report does. */
function storiesOf(tasks: TaskOverview[]): { task: TaskOverview; rows: string[][] }[] {
  const scopes = groupBy(
    tasks.filter(({ kind }) => kind === 'scope'),
    ({ parent }) => parent,
  );
  const soleScope = ({ id, waits }: TaskOverview): TaskOverview | undefined => {
    const inside = waits.length === 1 && waits[0]?.label.startsWith(OWN_WORK);
    return inside && scopes.get(id)?.length === 1 ? scopes.get(id)?.[0] : undefined;
  };
  const folded = new Set(tasks.map(soleScope));
  return tasks
    .filter((task) => !folded.has(task))
    .map((task) => {
      const chain = new Set([task]);
      for (const link of chain) chain.add(soleScope(link) ?? link);
      const links = [...chain];
      const waits = (links.at(-1) as TaskOverview).waits.map(({ label, site }) => [
        `  waits for ${label}`,
        ...(site ? [`at ${siteText(site)}`] : []),
      ]);
      const rows = [
        ...links.flatMap(({ holds }) => holds.map((name) => [`  holds ${name}`])),
        ...(waits.length > 0 ? waits : [['  waits for nothing that is tracked']]),
      ];
      return { task, rows: [...new Map(rows.map((row) => [row.join(), row])).values()] };
    });
}

function taskLines({ tasks, taskCount }: Overview): string[] {
  const groups = groupBy(storiesOf(tasks), ({ task, rows }) => JSON.stringify([task.name, rows]));
  const rows = [...groups.values()].flatMap((alike) => {
    const { task, rows } = alike[0] as (typeof alike)[number];
    const age = `${(Math.max(...alike.map((story) => story.task.ageMs)) / 1000).toFixed(1)} s`;
    const note = alike.length > 1 ? `${alike.length} alike, the oldest ${age}` : age;
    return [[`${task.name} (${note})`], ...rows];
  });
  const more = taskCount - tasks.length;
  return columns(more > 0 ? [...rows, [`and ${counted(more, 'more task')}, not listed`]] : rows);
}

/** What every task holds and waits for, with like tasks told once. */
export function formatDump(agents: AgentOverview[]): string {
  return formatAgents(agents, taskLines);
}

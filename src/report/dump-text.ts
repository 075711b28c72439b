import type { AgentOverview, Overview, TaskOverview } from '../protocol/overview.js';
import { groupBy } from '../util/collections.js';
import { columns, counted } from './columns.js';
import { chainsOf, siteText } from './rows.js';
import { formatAgents } from './status-text.js';

const OWN_WORK = 'its own work inside ';

/** Describes a task and the scopes that it waits for as one, as an incident's report does. */
function storiesOf(tasks: TaskOverview[]): { task: TaskOverview; rows: string[][] }[] {
  const scopes = groupBy(
    tasks.filter(({ kind }) => kind === 'scope'),
    ({ parent }) => parent,
  );
  const soleScope = ({ id, waits }: TaskOverview): TaskOverview | undefined => {
    const inside = waits.length === 1 && waits[0]?.label.startsWith(OWN_WORK);
    return inside && scopes.get(id)?.length === 1 ? scopes.get(id)?.[0] : undefined;
  };
  return chainsOf(tasks, soleScope).map((links) => {
    const waits = (links.at(-1) as TaskOverview).waits.map(({ label, site }) => [
      `  waits for ${label}`,
      ...(site ? [`at ${siteText(site)}`] : []),
    ]);
    const rows = [
      ...links.flatMap(({ holds }) => holds.map((name) => [`  holds ${name}`])),
      ...(waits.length > 0 ? waits : [['  waits for nothing that is tracked']]),
    ];
    return { task: links[0], rows: [...new Map(rows.map((row) => [row.join(), row])).values()] };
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

/** What every task holds and waits for. Tasks that are alike are listed once. */
export function formatDump(agents: AgentOverview[]): string {
  return formatAgents(agents, taskLines);
}

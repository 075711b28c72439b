import type { VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import type { AgentOverview, TaskOverview } from '../protocol/overview.js';
import { counted } from '../report/columns.js';
import { plain } from '../report/terminal.js';
import { groupBy } from '../util/collections.js';
import { useRequested } from './api.js';
import { durationText } from './format.js';
import { SiteLine } from './site-line.js';
import { Table } from './table.js';
import { Warning } from './warning.js';

type Task = TaskOverview & { service: string };

function gapOf({ service, instance, overview }: AgentOverview): string[] {
  const who = plain(`${service} (${instance})`);
  if (!overview) return [`${who} did not answer.`];
  const unlisted = overview.taskCount - overview.tasks.length;
  return unlisted > 0 ? [`${who} left out ${counted(unlisted, 'task')}.`] : [];
}

export function TasksPage({ token }: { token: string }): VNode {
  const { data, at, error, busy, request } = useRequested<AgentOverview[]>('dump', token);
  useEffect(() => {
    request();
  }, []);
  const tasks = (data ?? [])
    .flatMap(({ service, overview }) => overview?.tasks.map((task) => ({ ...task, service })) ?? [])
    .sort((a, b) => Math.sign(b.holds.length) - Math.sign(a.holds.length) || b.ageMs - a.ageMs);
  // A call's label has its URL, ids and all, so waits on one line count as alike.
  const groups = [
    ...groupBy(tasks, (t) =>
      JSON.stringify([t.service, t.name, t.holds, t.waits.map(({ label, site }) => site ?? label)]),
    ).values(),
  ];
  return (
    <>
      <div class="bar">
        <h1>What every task is waiting for</h1>
        <button type="button" onClick={request}>
          Refresh
        </button>
        <span class="muted" role="status">
          {busy ? 'Asking…' : at && `Read at ${at.toLocaleTimeString()}`}
        </span>
      </div>
      <Warning text={error} />
      {data?.flatMap(gapOf).map((gap) => (
        <p key={gap} class="card edged warn">
          {gap}
        </p>
      ))}
      {data && (
        <Table
          columns={['Service', 'Task', 'Alike', 'Oldest', 'Holds', 'Waits for']}
          items={groups.map((group) => ({ ...(group[0] as Task), count: group.length }))}
          limit={50}
          empty="No task is running."
          cells={({ service, name, count, ageMs, holds, waits }) => [
            plain(service),
            plain(name),
            count,
            durationText(ageMs),
            plain(holds.join(', ')),
            waits.length === 0
              ? 'nothing that is tracked'
              : waits.map(({ label, site }) => <SiteLine key={label} text={label} site={site} />),
          ]}
        />
      )}
    </>
  );
}

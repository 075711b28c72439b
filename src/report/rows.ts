import type {
  Incident,
  IncidentResource,
  IncidentTask,
  IncidentWait,
  Site,
} from '../protocol/incident.js';
import type { Missing } from '../protocol/snapshot.js';
import { groupBy, sumOf } from '../util/collections.js';

export interface Line {
  text: string;
  site?: Site | undefined;
}

/** One row of a report: tasks that hold and wait alike. */
export interface Row {
  service: string;
  name: string;
  /** How many are alike, not counting their scopes. */
  count: number;
  tasks: IncidentTask[];
  lines: Line[];
}

export function siteText({ file, line, function: name }: Site): string {
  return name ? `${name} (${file}:${line})` : `${file}:${line}`;
}

export function resourceText({ kind, name }: IncidentResource): string {
  return `${kind} "${name}"`;
}

function idleText(task: IncidentTask): string {
  return task.ended ? 'has ended without a release' : 'waits for nothing that is tracked';
}

function keyOf({ text, site }: Line): string {
  return `${text} ${site ? siteText(site) : ''}`;
}

export function missingText({ kind, name, reason }: Missing): string {
  return `${kind} ${name}: ${reason}`;
}

/** Joins each task with the scopes that it waits for, one inside the next. */
export function chainsOf<T>(tasks: T[], soleScope: (task: T) => T | undefined): [T, ...T[]][] {
  const scopes = new Set(tasks.map(soleScope));
  return tasks
    .filter((task) => !scopes.has(task))
    .map((task) => {
      const chain = new Set([task]);
      for (const link of chain) chain.add(soleScope(link) ?? link);
      return [...chain] as [T, ...T[]];
    });
}

/** Orders tasks as the waits lead from one to the next, starting at a holder. */
function inCycleOrder(incident: Incident, byId: Map<string, IncidentTask>): IncidentTask[] {
  const holders = groupBy(
    incident.tasks.flatMap((task) => task.holds.map((hold) => ({ task, hold }))),
    ({ hold }) => hold.resource,
  );
  const visited = new Set<IncidentTask>();
  const pending = incident.tasks
    .toSorted((a, b) => Math.sign(b.holds.length) - Math.sign(a.holds.length))
    .reverse();
  for (let task = pending.pop(); task; task = pending.pop()) {
    if (visited.has(task)) continue;
    visited.add(task);
    for (const { resource = '', tasks } of task.waits.toReversed()) {
      for (const id of tasks) if (byId.has(id)) pending.push(byId.get(id) as IncidentTask);
      for (const holder of holders.get(resource)?.toReversed() ?? []) pending.push(holder.task);
      holders.delete(resource);
    }
  }
  return [...visited];
}

/** Groups an incident's tasks as people think of them: a request and the scopes it opened are one. */
export function rowsOf(incident: Incident): Row[] {
  const byId = new Map(incident.tasks.map((task) => [task.id, task]));
  const resources = new Map(incident.resources.map((resource) => [resource.id, resource]));
  const nameOf = (id: string | undefined): string | undefined => {
    const resource = resources.get(id ?? '');
    return resource && resourceText(resource);
  };
  const soleScope = ({ waits: [wait, other] }: IncidentTask): IncidentTask | undefined => {
    const child = wait?.kind === 'tasks' && !other ? byId.get(wait.tasks[0] ?? '') : undefined;
    return child?.kind === 'scope' ? child : undefined;
  };
  const waitText = (wait: IncidentWait): string => {
    const other = byId.get(wait.tasks[0] ?? '');
    if (wait.kind === 'call' && other) return `${other.service} ${other.name}`;
    if (other?.kind === 'scope') return `its own work inside ${wait.label}`;
    return nameOf(wait.resource) ?? wait.label;
  };

  const stories = chainsOf(inCycleOrder(incident, byId), soleScope).map((tasks) => {
    const [task] = tasks;
    const holds = tasks.flatMap((link) => link.holds);
    const waits = (tasks.at(-1) as IncidentTask).waits.map(
      (wait): Line => ({ text: `waits for ${waitText(wait)}`, site: wait.site }),
    );
    if (waits.length === 0) waits.push({ text: idleText(tasks.at(-1) as IncidentTask) });
    // Where a leaked slot was taken is the whole finding, so different lines are told apart.
    const held = holds
      .map(({ resource, site }) => [nameOf(resource), task.ended && site && siteText(site)].join())
      .sort();
    const key = JSON.stringify([task.service, task.name, held, [...new Set(waits.map(keyOf))]]);
    return { task, tasks, holds, waits, key };
  });

  return [...groupBy(stories, (story) => story.key).values()].map((alike) => {
    const { task, waits } = alike[0] as (typeof alike)[number];
    const noun = task.kind === 'task' || task.name.startsWith('(') ? 'tasks' : 'requests';
    const many = alike.length > 1 ? [`${alike.length} ${noun} alike`] : [];
    const holds = groupBy(
      alike.flatMap((story) => story.holds),
      (hold) => `${nameOf(hold.resource)}`,
    );
    const lines: Line[] = [...holds].map(([name, list], index) => {
      const ids = new Set(list.map((hold) => hold.resource));
      const capacity = sumOf(ids, (id) => resources.get(id)?.capacity ?? 0);
      const share = capacity > 1 ? [`${sumOf(list, (hold) => hold.weight)} of ${capacity}`] : [];
      const notes = share.concat(index === 0 ? many : []).join(', ');
      return {
        text: `holds ${name}${notes && ` (${notes})`}`,
        site: list.find((h) => h.site)?.site,
      };
    });
    for (const [line] of groupBy(waits, keyOf).values()) {
      const note = lines.length === 0 && many.length > 0 ? ` (${many})` : '';
      lines.push({ text: (line as Line).text + note, site: line?.site });
    }
    const tasks = alike.flatMap((story) => story.tasks);
    return { service: task.service, name: task.name, count: alike.length, tasks, lines };
  });
}

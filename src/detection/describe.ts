import { createHash } from 'node:crypto';
import type { ResourceEntry, WaitEntry } from '../protocol/entries.js';
import type {
  Incident,
  IncidentResource,
  IncidentTask,
  IncidentWait,
  Inference,
} from '../protocol/incident.js';
import type { Report } from '../protocol/messages.js';
import { groupBy, sumOf } from '../util/collections.js';
import { blockedBehind, type Deadlock, isInferred } from './deadlocks.js';
import type { Node, Picture } from './picture.js';

/** An incident as one evaluation sees it. */
export interface Finding {
  incident: Omit<Incident, 'detectedAt'>;
  /** The entries that it rests on, each with its instance. It stands as long as all of them do. */
  anchors: Map<string, string>;
  /** The calls that lead to its tasks. */
  keys: string[];
  /** Differs if any of its tasks has done anything. */
  state: string;
  /** The same for the same code, whichever requests are caught in it. */
  place: string;
  /** How long it must stand unchanged before it is raised. */
  delayMs: number;
}

export function digest(parts: Iterable<string>): string {
  const sorted = [...new Set(parts)].sort();
  return createHash('sha256').update(sorted.join('\n')).digest('hex').slice(0, 16);
}

function describeResource(report: Report, resource: ResourceEntry): IncidentResource {
  const { id, name, kind, capacity, waiters } = resource;
  const held = sumOf(resource.holds, (hold) => hold.weight);
  return {
    id,
    service: report.service,
    instance: report.instance,
    name,
    kind,
    capacity,
    held,
    waiters,
  };
}

function describeWait(picture: Picture, { label, target, stack = [] }: WaitEntry): IncidentWait {
  const wait: IncidentWait = { kind: target.kind, label, tasks: [], stack };
  if (stack[0]) wait.site = stack[0];
  if (target.kind === 'slot') wait.resource = target.resource;
  if (target.kind === 'tasks') wait.tasks = target.tasks;
  const handler = target.kind === 'call' ? picture.handler(target.key) : undefined;
  if (handler) wait.tasks = [handler.task.id];
  return wait;
}

function describeInference(picture: Picture, node: Node): Inference {
  const { service } = node.report;
  if (node.kind === 'task' || node.kind === 'wait') {
    const who = `${service} ${node.task.name}`;
    const raced = node.task.waits.find((wait) => wait.awaited === 'race');
    const label = (raced ?? node.task.waits[0])?.label;
    return raced
      ? { kind: 'race', message: `${who} awaits ${label} in a race, which another branch may win` }
      : { kind: 'not-awaited', message: `${who} began ${label}, but is not seen to await it` };
  }
  const what = `${node.resource.kind} "${node.resource.name}"`;
  if (node.kind === 'resource') {
    return { kind: 'resource', message: `${service} ${what}: ${node.resource.doubt}` };
  }
  const who = `${service} ${picture.task(node.hold.task)?.task.name}`;
  return {
    kind: 'manual-hold',
    message: `${who} took ${what} as a manual hold, which other code may release`,
  };
}

export function describeDeadlock(picture: Picture, deadlock: Deadlock): Finding {
  const { verdict } = deadlock;
  // Nodes are numbered in the order read, which starts at the holders.
  const core = deadlock.core.toSorted((a, b) => a - b);
  const members = picture.select('task', core);
  const waits = picture.select('wait', core);
  const holds = picture.select('hold', core);
  const waitsOf = groupBy(waits, ({ task }) => task.id);
  const holdsOf = groupBy(holds, ({ hold }) => hold.task);

  const tasks = members.map(
    ({ report, task }): IncidentTask => ({
      id: task.id,
      service: report.service,
      instance: report.instance,
      name: task.name,
      kind: task.kind,
      holds: (holdsOf.get(task.id) ?? []).map(({ resource, hold: { weight, manual, site } }) => ({
        resource: resource.id,
        weight,
        manual,
        ...(site && { site }),
      })),
      waits: (waitsOf.get(task.id) ?? []).map(({ wait }) => describeWait(picture, wait)),
    }),
  );
  const resources = new Map(
    picture
      .select('resource', core)
      .map(({ report, resource }) => [resource.id, describeResource(report, resource)]),
  );
  const inferences = new Map(
    core
      .map((index) => picture.nodes[index] as Node)
      .filter(isInferred)
      .map((node) => describeInference(picture, node))
      .map((inference) => [inference.message, inference]),
  );
  return {
    incident: {
      format: 1,
      // Tasks, not waits: which waits are seen to be awaited differs between the two verdicts.
      id: digest(members.map(({ task }) => `${task.id} ${task.waits[0]?.id}`)),
      kind: 'deadlock',
      verdict,
      services: [...new Set(tasks.map((task) => task.service))].sort(),
      resources: [...resources.values()],
      tasks,
      blockedBehind: blockedBehind(picture, deadlock),
      inferences: [...inferences.values()],
    },
    anchors: new Map([
      ...waits.map(({ report, wait }): [string, string] => [wait.id, report.instance]),
      ...holds.map(({ report, hold }): [string, string] => [hold.id, report.instance]),
    ]),
    keys: members.flatMap(({ task }) => task.serves ?? []),
    state: digest(members.map(({ task }) => `${task.id} ${task.version}`)),
    place: digest(
      waits.map(({ report, wait: { stack: [site] = [] }, task }) =>
        site ? `${report.service} ${site.file}:${site.line}` : `${report.service} ${task.name}`,
      ),
    ),
    delayMs:
      verdict === 'confirmed'
        ? 0
        : members.reduce((ms, { report }) => Math.max(ms, report.waits?.suspectAfterMs ?? 0), 0),
  };
}

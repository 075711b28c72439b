import { CALLER_KEY, type ResourceEntry } from '../../protocol/entries.js';
import type {
  Incident,
  IncidentHold,
  IncidentResource,
  IncidentTask,
  IncidentWait,
  Inference,
} from '../../protocol/incident.js';
import type { Report } from '../../protocol/messages.js';
import { groupBy, sumOf } from '../../util/collections.js';
import { digest } from '../../util/digest.js';
import type { Node, Of, ReportGraph } from '../graph/report-graph.js';
import { blockedBehind, type Deadlock, isInferred } from './deadlocks.js';

/** An incident as one evaluation sees it. */
export interface Finding {
  incident: Omit<Incident, 'detectedAt'>;
  /** The entries that it rests on, each with its instance. It stands as long as all of them do. */
  anchors: Map<string, string>;
  /** Two findings that share one of these are one incident. */
  marks: string[];
  /** The wait to break. */
  victim?: string | undefined;
  /** The keys that lead to its tasks. */
  keys: string[];
  /** Differs if any of its tasks has done anything. */
  state: string;
  /** The same for the same code, whichever requests are caught in it. */
  place: string;
  /** How long it must stand unchanged before it is raised. */
  delayMs: number;
}

export function describeResource(report: Report, resource: ResourceEntry): IncidentResource {
  const { id, name, kind, capacity, waiters } = resource;
  const held = resource.heldBy?.length ?? sumOf(resource.holds, (hold) => hold.weight);
  return {
    id,
    service: report.service,
    instance: report.instance,
    name,
    kind,
    capacity,
    held,
    waiters,
    ...(resource.note && { note: resource.note }),
  };
}

function describeWait({ wait: { label, target, stack = [] }, handler }: Of<'wait'>): IncidentWait {
  const wait: IncidentWait = { kind: target.kind, label, tasks: [], stack };
  if (stack[0]) wait.site = stack[0];
  if (target.kind === 'slot') wait.resource = target.resource;
  if (target.kind === 'tasks') wait.tasks = target.tasks;
  if (handler) wait.tasks = [handler.id];
  return wait;
}

const GUESSES = {
  connection: 'by a client address that others share',
  id: 'by a request id that is forwarded or not unique',
  content: 'by method and path alone',
} as const;

function describeInference(picture: ReportGraph, node: Node): Inference {
  const { service } = node.report;
  if (node.kind === 'wait') {
    const call = `${service} ${node.task.name} calls ${node.wait.label}`;
    return {
      kind: 'link',
      message: `${call}, and its handler was matched ${GUESSES[node.guess ?? 'content']}`,
    };
  }
  if (node.kind === 'task') {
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
  const who = `${service} ${picture.task(node.report.instance, node.hold.task)?.name}`;
  return {
    kind: 'manual-hold',
    message: `${who} took ${what} as a manual hold, which other code may release`,
  };
}

/** The tasks among `nodes`, each with those of its holds and waits that are among them too. */
export function describeTasks(picture: ReportGraph, nodes: readonly number[]): IncidentTask[] {
  const waitsOf = groupBy(picture.select('wait', nodes), ({ task }) => task.id);
  const holdsOf = groupBy(picture.select('hold', nodes), ({ hold }) => hold.task);
  return picture.select('task', nodes).map(({ report, task }) => ({
    id: task.id,
    service: report.service,
    instance: report.instance,
    name: task.name,
    kind: task.kind,
    ...(task.ended && { ended: true }),
    ...(task.trace && { trace: task.trace }),
    holds: (holdsOf.get(task.id) ?? []).map(describeHold),
    waits: (waitsOf.get(task.id) ?? []).map(describeWait),
  }));
}

export function describeHold({
  resource,
  hold: { weight, manual, site },
}: Of<'hold'>): IncidentHold {
  return { resource: resource.id, weight, manual, ...(site && { site }) };
}

export function keysOf(picture: ReportGraph, nodes: readonly number[]): string[] {
  return [
    ...picture
      .select('task', nodes)
      .flatMap(({ task }) =>
        [
          task.serves ?? [],
          task.aliases ?? [],
          (task.aliases ?? []).map((key) => CALLER_KEY + key),
        ].flat(),
      ),
    ...picture.select('resource', nodes).flatMap(({ resource }) => resource.heldBy ?? []),
  ];
}

/**
 * A wait of the youngest task that consents. Every coordinator picks the same one. A task that holds
 * several of the core's resources goes first, or those queued behind it would fail one after another.
 */
function chooseVictim(
  waits: Of<'wait'>[],
  holds: Of<'hold'>[],
  verdict: Incident['verdict'],
): Of<'wait'> | undefined {
  const holdsOf = groupBy(holds, ({ hold }) => hold.task);
  const grip = ({ task }: Of<'wait'>): number =>
    new Set(holdsOf.get(task.id)?.map(({ resource }) => resource.id)).size || 1;
  const awaited = ({ wait }: Of<'wait'>): number => Number(wait.awaited === 'seen');
  return waits
    .filter(({ report, wait }) => {
      const consents = report.waits?.break === 'suspected' || report.waits?.break === verdict;
      // Failing a parent's wait would leave its child running, and holding what it holds.
      return consents && wait.breakable && wait.target.kind !== 'tasks';
    })
    .sort(
      (a, b) =>
        grip(b) - grip(a) ||
        b.task.startedAt - a.task.startedAt ||
        awaited(b) - awaited(a) ||
        b.wait.id.localeCompare(a.wait.id, 'en'),
    )[0];
}

export function describeDeadlock(picture: ReportGraph, deadlock: Deadlock): Finding {
  const { verdict } = deadlock;
  // Nodes are numbered in the order read, which starts at the holders.
  const core = deadlock.core.toSorted((a, b) => a - b);
  const members = picture.select('task', core);
  const waits = picture.select('wait', core);
  const holds = picture.select('hold', core);
  const tasks = describeTasks(picture, core);
  const victim = chooseVictim(waits, holds, verdict);
  const resources = new Map(
    picture
      .select('resource', core)
      .map(({ report, resource }) => [resource.id, describeResource(report, resource)]),
  );
  const inferences = new Map(
    core
      .map((index) => picture.node(index))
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
      ...(victim && { victim: victim.task.id }),
    },
    victim: victim?.wait.id,
    marks: waits.map(({ wait }) => wait.id),
    anchors: new Map([
      ...waits.map(({ report, wait }): [string, string] => [wait.id, report.instance]),
      ...holds.map(({ report, hold }): [string, string] => [hold.id, report.instance]),
    ]),
    keys: keysOf(picture, core),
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

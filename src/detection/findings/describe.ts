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
  /** A digest that changes whenever one of its tasks does anything. */
  state: string;
  /** A digest of where its tasks wait. It is the same whichever requests are caught there. */
  place: string;
  /** How long it must stand unchanged before it is raised. */
  delayMs: number;
}

/** The fields by which an incident says whose task or resource something is. */
export function identify(
  id: string,
  { service, instance }: Report,
): Pick<IncidentTask, 'id' | 'service' | 'instance'> {
  return { id, service, instance };
}

export function describeResource(report: Report, resource: ResourceEntry): IncidentResource {
  const { id, name, kind, capacity, waiters, note } = resource;
  const held = resource.heldBy?.length ?? sumOf(resource.holds, (hold) => hold.weight);
  return { ...identify(id, report), name, kind, capacity, held, waiters, ...(note && { note }) };
}

/** The resources among `nodes`, by id. */
export function describeResources(
  graph: ReportGraph,
  nodes: number[],
): Map<string, IncidentResource> {
  const found = graph.select('resource', nodes);
  return new Map(found.map((n) => [n.resource.id, describeResource(n.report, n.resource)]));
}

function describeWait({ wait: { label, target, stack = [] }, handler }: Of<'wait'>): IncidentWait {
  const wait: IncidentWait = { kind: target.kind, label, tasks: [], stack };
  if (stack[0]) wait.site = stack[0];
  if (target.kind === 'slot') wait.resource = target.resource;
  if (target.kind === 'tasks') wait.tasks = target.tasks;
  if (handler) wait.tasks = [handler.id];
  return wait;
}

const MATCHED_BY = {
  connection: 'by a client address that others share',
  id: 'by a request id that is forwarded or not unique',
  content: 'by method and path alone',
} as const;

function describeInference(graph: ReportGraph, node: Node): Inference {
  const { service } = node.report;
  if (node.kind === 'wait') {
    const call = `${service} ${node.task.name} calls ${node.wait.label}`;
    return {
      kind: 'link',
      message: `${call}, and its handler was matched ${MATCHED_BY[node.inferredBy ?? 'content']}`,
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
  const who = `${service} ${graph.task(node.report.instance, node.hold.task)?.name}`;
  return {
    kind: 'manual-hold',
    message: `${who} took ${what} as a manual hold, which other code may release`,
  };
}

/** The tasks among `nodes`, each with those of its holds and waits that are among them too. */
export function describeTasks(graph: ReportGraph, nodes: readonly number[]): IncidentTask[] {
  const waitsOf = groupBy(graph.select('wait', nodes), ({ task }) => task.id);
  const holdsOf = groupBy(graph.select('hold', nodes), ({ hold }) => hold.task);
  return graph.select('task', nodes).map(({ report, task }) => ({
    ...identify(task.id, report),
    name: task.name,
    kind: task.kind,
    ...(task.ended && { ended: true }),
    ...(task.trace && { trace: task.trace }),
    holds: (holdsOf.get(task.id) ?? []).map(describeHold),
    waits: (waitsOf.get(task.id) ?? []).map(describeWait),
  }));
}

export function describeHold({ resource, hold }: Of<'hold'>): IncidentHold {
  const { weight, manual, site } = hold;
  return { resource: resource.id, weight, manual, ...(site && { site }) };
}

export function keysOf(graph: ReportGraph, nodes: readonly number[]): string[] {
  const calls = graph
    .select('task', nodes)
    .flatMap(({ task: { serves = [], aliases = [] } }) =>
      [serves, aliases, aliases.map((key) => CALLER_KEY + key)].flat(),
    );
  return calls.concat(
    graph.select('resource', nodes).flatMap(({ resource }) => resource.heldBy ?? []),
  );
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

export function describeDeadlock(graph: ReportGraph, deadlock: Deadlock): Finding {
  const { verdict } = deadlock;
  // Nodes are numbered in the order read, which starts at the holders.
  const core = deadlock.core.toSorted((a, b) => a - b);
  const members = graph.select('task', core);
  const waits = graph.select('wait', core);
  const holds = graph.select('hold', core);
  const tasks = describeTasks(graph, core);
  const victim = chooseVictim(waits, holds, verdict);
  const inferences = new Map(
    core
      .map((index) => graph.node(index))
      .filter(isInferred)
      .map((node) => describeInference(graph, node))
      .map((inference) => [inference.message, inference]),
  );
  return {
    incident: {
      format: 1,
      // The id comes from the tasks, since the core's waits can differ between the two verdicts.
      id: digest(members.map(({ task }) => `${task.id} ${task.waits[0]?.id}`)),
      kind: 'deadlock',
      verdict,
      services: [...new Set(tasks.map((task) => task.service))].sort(),
      resources: [...describeResources(graph, core).values()],
      tasks,
      blockedBehind: blockedBehind(graph, deadlock),
      inferences: [...inferences.values()],
      ...(victim && { victim: victim.task.id }),
    },
    victim: victim?.wait.id,
    marks: waits.map(({ wait }) => wait.id),
    anchors: new Map([
      ...waits.map(({ report, wait }): [string, string] => [wait.id, report.instance]),
      ...holds.map(({ report, hold }): [string, string] => [hold.id, report.instance]),
    ]),
    keys: keysOf(graph, core),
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

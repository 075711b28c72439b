import { NO_TASK } from '../../protocol/entries.js';
import type { Incident, IncidentTask } from '../../protocol/incident.js';
import { sumOf } from '../../util/collections.js';
import { digest } from '../../util/digest.js';
import type { Of, ReportGraph } from '../graph/report-graph.js';
import { REJOIN_MS } from '../waves/roster.js';
import type { Deadlock } from './deadlocks.js';
import {
  describeHold,
  describeResource,
  describeResources,
  describeTasks,
  type Finding,
  identify,
  keysOf,
} from './describe.js';

/** The most leaks, and stalls, to describe at once, since each costs a walk of the graph. */
const STANDSTILLS_MAX = 100;

/** What the initiator knows besides the reports of one wave. */
export interface Circumstances {
  /** The incidents that are open. A deadlock stays open while a part of it is out of sight. */
  open: readonly Incident[];
  /** Agents may be about to rejoin. */
  regrouping: boolean;
}

/** A stalled queue that an open deadlock or leak accounts for. */
export interface ExplainedQueue {
  queue: number;
  resource: string;
  /** The id of that incident. */
  cause: string;
}

interface Supply {
  holds: Of<'hold'>[];
  /** Every slot is taken, by a holder that we know. */
  full: boolean;
  stillMs: number;
}

/** A queue has one leak or stall at a time, whichever of its holders are in sight. */
export function markOf(kind: Incident['kind'], resource: string | undefined): string {
  return `${kind} ${resource}`;
}

/** Who holds the slots that a queue waits for. A broker queue's slots are those of its consumers. */
function supplyOf(graph: ReportGraph, queue: number): Supply {
  const { resource } = graph.resourceAt(queue);
  const next = graph.successors(queue);
  if (resource.consumers === undefined || !resource.heldBy) {
    const holds = graph.select('hold', next);
    const full = sumOf(holds, ({ hold }) => hold.weight) >= resource.capacity;
    return { holds, full, stillMs: resource.stillMs };
  }
  const servers = next.map((server) => supplyOf(graph, server));
  // With a consumer out of sight, slots may be changing hands for all we know.
  const known = servers.length === resource.consumers;
  return {
    holds: servers.flatMap((server) => server.holds),
    full: known && servers.every((server) => server.full),
    stillMs: known
      ? servers.reduce((ms, server) => Math.min(ms, server.stillMs), resource.stillMs)
      : 0,
  };
}

/** The time until the queue counts as a leak, or Infinity if it is not becoming one. */
function untilLeak(graph: ReportGraph, queue: number): number {
  const { report } = graph.resourceAt(queue);
  const { holds, full, stillMs } = supplyOf(graph, queue);
  const ageMs = holds.reduce((ms, { hold }) => Math.min(ms, hold.abandonedMs ?? -1), stillMs);
  if (holds.length === 0 || !full || ageMs < 0) return Infinity;
  return report.waits?.final ? 0 : (report.waits?.suspectAfterMs ?? Infinity) - ageMs;
}

function untilStall(graph: ReportGraph, queue: number): number {
  const { report, resource } = graph.resourceAt(queue);
  // A resource with no slots is a signal that nobody has given yet, which is not a stall.
  if (!report.waits || resource.capacity === 0) return Infinity;
  return report.waits.final ? 0 : report.waits.stallAfterMs - supplyOf(graph, queue).stillMs;
}

/** The queue's holders and what they wait for, as far as the next resource. */
function causesOf(graph: ReportGraph, queue: number): number[] {
  const isBrokered = graph.resourceAt(queue).resource.consumers !== undefined;
  const own = new Set([queue, ...(isBrokered ? graph.successors(queue) : [])]);
  return graph.ahead([...own], (from) => own.has(from) || graph.node(from).kind !== 'resource');
}

/** Whether the queue waits, directly or not, for something that an absent agent could have. */
function leadsOutOfSight(graph: ReportGraph, queue: number): boolean {
  return graph.ahead([queue]).some((index) => {
    const node = graph.node(index);
    if (node.kind === 'resource') return node.resource.heldBy !== undefined;
    return node.kind === 'wait' && node.wait.target.kind === 'call' && !node.handler;
  });
}

/** The stalled queues that are part of an open deadlock or leak, or wait for one that is. */
export function explainedQueues(graph: ReportGraph, open: readonly Incident[]): ExplainedQueue[] {
  const causes = open.filter(({ kind }) => kind !== 'stall');
  if (causes.length === 0) return [];
  const stalled = new Set(graph.queues.filter((queue) => untilStall(graph, queue) <= 0));
  if (stalled.size === 0) return [];
  const queues = new Map(graph.queues.map((queue) => [graph.resourceAt(queue).resource.id, queue]));
  const explained: ExplainedQueue[] = [];
  for (const { id: cause, resources } of causes) {
    const own = resources.flatMap(({ id }) => queues.get(id) ?? []);
    for (const queue of graph.behind(graph.demandsOn(own))) {
      if (stalled.delete(queue))
        explained.push({ queue, resource: graph.resourceAt(queue).resource.id, cause });
    }
  }
  return explained;
}

export function describeStandstill(
  graph: ReportGraph,
  queue: number,
  kind: 'leak' | 'stall',
): Finding {
  const { report, resource } = graph.resourceAt(queue);
  const causes = causesOf(graph, queue);
  const holds = graph.select('hold', causes);
  const ownerless = holds
    .filter(({ hold }) => hold.task === undefined)
    .map(
      (node): IncidentTask => ({
        ...identify(node.hold.id, node.report),
        name: NO_TASK,
        kind: 'task',
        holds: [describeHold(node)],
        waits: [],
      }),
    );
  const tasks = describeTasks(graph, causes).concat(ownerless);
  const resources = describeResources(graph, causes);
  const { stillMs, front } = resource;
  const own = { ...describeResource(report, resource), stillMs: Math.round(stillMs), front };
  if (resource.heldBy && !resource.note && holds.length === 0)
    own.note = 'is held out of sight: by an idle pooled connection, or a client without an agent';
  resources.set(resource.id, own);
  const anchors = new Map([[resource.id, report.instance]]);
  for (const { hold, report } of holds) anchors.set(hold.id, report.instance);
  const id = digest([kind, ...anchors.keys()]);
  return {
    incident: {
      format: 1,
      id,
      kind,
      // Either may yet be ended by code that we cannot see.
      verdict: 'suspected',
      services: [...new Set([report.service, ...tasks.map((task) => task.service)])].sort(),
      resources: [...resources.values()],
      tasks,
      blockedBehind: resource.waiters,
      inferences: [],
    },
    anchors,
    marks: [markOf(kind, resource.id)],
    keys: keysOf(graph, causes),
    state: id,
    place: id,
    delayMs: 0,
  };
}

/** Leaks, and the stalls that no deadlock, leak or other stall accounts for. */
export function findStandstills(
  graph: ReportGraph,
  deadlocks: readonly Deadlock[],
  { open, regrouping }: Circumstances = { open: [], regrouping: false },
): { found: Finding[]; dueInMs: number } {
  const leaks: number[] = [];
  let dueInMs = Infinity;
  for (const queue of graph.queues) {
    const remainingMs = untilLeak(graph, queue);
    if (remainingMs <= 0) leaks.push(queue);
    else dueInMs = Math.min(dueInMs, remainingMs);
    // An agent times its own queues, but cannot see when a broker queue's consumers last moved.
    const isBrokered = graph.resourceAt(queue).resource.consumers !== undefined;
    const stallMs = isBrokered ? untilStall(graph, queue) : 0;
    if (stallMs > 0) dueInMs = Math.min(dueInMs, stallMs);
  }
  let stalls = graph.queues.filter((queue) => untilStall(graph, queue) <= 0);
  if (stalls.length > 0) {
    const cores = deadlocks.flatMap(({ core }) => core);
    const covered = graph.behind(cores.concat(graph.demandsOn(leaks)));
    for (const { queue } of explainedQueues(graph, open)) covered.add(queue);
    stalls = stalls.filter((queue) => !covered.has(queue)).slice(0, STANDSTILLS_MAX);
    const behind = new Map(stalls.map((queue) => [queue, graph.behind(graph.demandsOn([queue]))]));
    const follows = (queue: number, other: number): boolean =>
      Boolean(behind.get(other)?.has(queue) && !behind.get(queue)?.has(other));
    stalls = stalls.filter((queue, _, all) => !all.some((other) => follows(queue, other)));
  }
  const describeStall = (queue: number): Finding => {
    // A process that is about to exit cannot wait for anyone.
    const waits = regrouping && !graph.node(queue).report.waits?.final;
    const delayMs = waits && leadsOutOfSight(graph, queue) ? REJOIN_MS : 0;
    return { ...describeStandstill(graph, queue, 'stall'), delayMs };
  };
  return {
    found: [
      ...leaks.slice(0, STANDSTILLS_MAX).map((queue) => describeStandstill(graph, queue, 'leak')),
      ...stalls.map(describeStall),
    ],
    dueInMs,
  };
}

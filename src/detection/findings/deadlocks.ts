import { sumOf } from '../../util/collections.js';
import type { Node, ReportGraph } from '../graph/report-graph.js';

export interface Deadlock {
  core: number[];
  verdict: 'confirmed' | 'suspected';
  /** The core and all that is stuck behind it. */
  affected: Set<number>;
}

/** Whether this node's being stuck rests on an inference. */
export function isInferred(node: Node): boolean {
  if (node.report.waits?.final) return false;
  switch (node.kind) {
    case 'task':
      return !node.task.waits.some((wait) => wait.awaited === 'seen');
    case 'wait':
      return node.inferredBy !== undefined;
    case 'resource':
      return node.resource.doubt !== undefined;
    case 'hold':
      return node.hold.manual;
  }
}

/**
 * Finds the cores in two reductions: one that accepts inferences, and one in which whatever is
 * inferred can move. `free` is what can move besides calls without a handler: normally the dirty entries.
 */
export function findDeadlocks(graph: ReportGraph, free: readonly number[]): Deadlock[] {
  const unknown = free.concat(graph.leads.map(({ node }) => node));
  const stuck = graph.reduce(unknown);
  const suspected = graph.cores(stuck);
  if (suspected.length === 0) return [];

  const inferred: number[] = [];
  // A wait that is not awaited had to be stuck too, but it is not what holds its task up.
  const unawaited: number[] = [];
  for (let index = stuck.indexOf(1); index >= 0; index = stuck.indexOf(1, index + 1)) {
    const node = graph.node(index);
    if (isInferred(node)) inferred.push(index);
    if (node.kind === 'wait' && node.wait.awaited !== 'seen' && !node.report.waits?.final)
      unawaited.push(index);
  }
  const certain = graph.reduce(unknown.concat(inferred));
  for (const index of unawaited) certain[index] = 0;
  const confirmed = graph.cores(certain);
  const covered = new Uint8Array(graph.size);
  for (const core of confirmed) for (const node of core) covered[node] = 1;
  const deadlock = (core: number[], verdict: Deadlock['verdict']): Deadlock => ({
    core,
    verdict,
    affected: graph.behind(core, stuck),
  });
  return [
    ...confirmed.map((core) => deadlock(core, 'confirmed')),
    ...suspected
      .filter((core) => !core.some((node) => covered[node]))
      .map((core) => deadlock(core, 'suspected')),
  ];
}

/** Counts the waiters of every resource that the deadlock holds up, except the core's own. */
export function blockedBehind(graph: ReportGraph, { core, affected }: Deadlock): number {
  const resources = new Set(graph.select('resource', affected).map(({ resource }) => resource));
  const own = graph.select('wait', core).filter(({ wait }) => wait.target.kind === 'slot');
  return Math.max(0, sumOf(resources, (resource) => resource.waiters) - own.length);
}

/** The keys to ask about next: those through which the clean entries could still close a cycle. */
export function leadsOf(graph: ReportGraph): string[] {
  const { leads, queueDemands } = graph;
  if (leads.length === 0) return [];
  // The waiter that closes a cycle may lie beyond a lead, so the leads of any stuck queue are
  // followed. Those of a moving queue are not: a busy pool has new ones all the time.
  const stuck = graph.reduce(graph.dirty);
  const sources = queueDemands.filter((demand) => stuck[demand]);
  const reached = new Set(graph.ahead(sources, (_, next) => stuck[next]));
  return leads.filter(({ node }) => reached.has(node)).flatMap(({ keys }) => keys);
}

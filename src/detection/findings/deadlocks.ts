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
      return node.guess !== undefined;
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
export function findDeadlocks(picture: ReportGraph, free: readonly number[]): Deadlock[] {
  const { graph } = picture;
  const unknown = free.concat(picture.leads.map(({ node }) => node));
  const stuck = graph.reduce(unknown);
  const suspected = graph.cores(stuck);
  if (suspected.length === 0) return [];

  const inferred: number[] = [];
  // A wait that is not awaited had to be stuck too, but it is not what holds its task up.
  const unawaited: number[] = [];
  for (let index = stuck.indexOf(1); index >= 0; index = stuck.indexOf(1, index + 1)) {
    const node = picture.node(index);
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

/** The requests in line at every resource that the deadlock holds up, less the core's own. */
export function blockedBehind(picture: ReportGraph, { core, affected }: Deadlock): number {
  const resources = new Set(picture.select('resource', affected).map(({ resource }) => resource));
  const own = picture.select('wait', core).filter(({ wait }) => wait.target.kind === 'slot');
  return Math.max(0, sumOf(resources, (resource) => resource.waiters) - own.length);
}

/** The keys to ask about next: those through which the clean entries could still close a cycle. */
export function leadsOf(picture: ReportGraph): string[] {
  const { graph, leads, fronts } = picture;
  if (leads.length === 0) return [];
  // The waiter that closes the cycle may lie beyond a lead, so a stuck line is reason enough. One
  // that moves is not: a busy pool has new leads all the time, and they would be followed without end.
  const stuck = graph.reduce(picture.dirty);
  const reached = new Set(fronts.filter((front) => stuck[front]));
  for (const node of reached)
    for (const next of graph.successors(node)) if (stuck[next]) reached.add(next);
  return leads.filter(({ node }) => reached.has(node)).flatMap(({ keys }) => keys);
}

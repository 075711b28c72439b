import { NO_TASK } from '../../protocol/entries.js';
import type { Incident, IncidentResource, IncidentTask } from '../../protocol/incident.js';
import { sumOf } from '../../util/collections.js';
import { digest } from '../../util/digest.js';
import type { Of, ReportGraph } from '../graph/report-graph.js';
import { REJOIN_MS } from '../waves/roster.js';
import type { Deadlock } from './deadlocks.js';
import { describeHold, describeResource, describeTasks, type Finding, keysOf } from './describe.js';

/** Each costs a walk of the graph. The rest are found by later evaluations, or share a cause. */
const STANDSTILLS_MAX = 100;

/** What is known beyond one picture. */
export interface Circumstances {
  /** The incidents that are open. A deadlock stays open while a part of it is out of sight. */
  open: readonly Incident[];
  /** Agents may be about to rejoin. */
  regrouping: boolean;
}

/** A line that stands behind an open deadlock or leak. */
export interface ExplainedLine {
  line: number;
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

/** A line has one leak or stall at a time, whichever of its holders are in sight. */
export function markOf(kind: Incident['kind'], resource: string | undefined): string {
  return `${kind} ${resource}`;
}

/** A queue's slots are its consumers'. */
function supplyOf(picture: ReportGraph, line: number): Supply {
  const { resource } = picture.node(line) as Of<'resource'>;
  const next = picture.graph.successors(line);
  if (resource.consumers === undefined || !resource.heldBy) {
    const holds = picture.select('hold', next);
    const full = sumOf(holds, ({ hold }) => hold.weight) >= resource.capacity;
    return { holds, full, stillMs: resource.stillMs };
  }
  const servers = next.map((server) => supplyOf(picture, server));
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

/** For how much longer the line must stand before it is a leak: Infinity if it is not becoming one. */
function untilLeak(picture: ReportGraph, line: number): number {
  const { report } = picture.node(line) as Of<'resource'>;
  const { holds, full, stillMs } = supplyOf(picture, line);
  const ageMs = holds.reduce((ms, { hold }) => Math.min(ms, hold.abandonedMs ?? -1), stillMs);
  if (holds.length === 0 || !full || ageMs < 0) return Infinity;
  return report.waits?.final ? 0 : (report.waits?.suspectAfterMs ?? Infinity) - ageMs;
}

function untilStall(picture: ReportGraph, line: number): number {
  const { report, resource } = picture.node(line) as Of<'resource'>;
  // With no slots at all, it is a signal that nobody has given.
  if (!report.waits || resource.capacity === 0) return Infinity;
  return report.waits.final ? 0 : report.waits.stallAfterMs - supplyOf(picture, line).stillMs;
}

/** The line's holders and what they wait for, as far as the next line. */
function causesOf(picture: ReportGraph, line: number): number[] {
  const { resource } = picture.node(line) as Of<'resource'>;
  const own = new Set([
    line,
    ...(resource.consumers === undefined ? [] : picture.graph.successors(line)),
  ]);
  const found = new Set(own);
  for (const node of found) {
    if (!own.has(node) && picture.node(node).kind === 'resource') continue;
    for (const next of picture.graph.successors(node)) found.add(next);
  }
  return [...found];
}

/** Whether the line waits, at any remove, for something that an absent agent could have. */
function leadsOutOfSight(picture: ReportGraph, line: number): boolean {
  const reached = new Set([line]);
  for (const index of reached) {
    const node = picture.node(index);
    if (node.kind === 'resource' && node.resource.heldBy) return true;
    if (node.kind === 'wait' && node.wait.target.kind === 'call' && !node.handler) return true;
    for (const next of picture.graph.successors(index)) reached.add(next);
  }
  return false;
}

function resourceAt(picture: ReportGraph, line: number): string {
  return (picture.node(line) as Of<'resource'>).resource.id;
}

/** The stalled lines that are an open deadlock's or leak's own, or wait for one that is. */
export function explainedLines(picture: ReportGraph, open: readonly Incident[]): ExplainedLine[] {
  const causes = open.filter(({ kind }) => kind !== 'stall');
  if (causes.length === 0) return [];
  const stalled = new Set(picture.lines.filter((line) => untilStall(picture, line) <= 0));
  if (stalled.size === 0) return [];
  const lines = new Map(picture.lines.map((line) => [resourceAt(picture, line), line]));
  const explained: ExplainedLine[] = [];
  for (const { id: cause, resources } of causes) {
    const own = resources.flatMap(({ id }) => lines.get(id) ?? []);
    for (const line of picture.graph.behind(own.flatMap((line) => picture.demandsOn(line)))) {
      if (stalled.delete(line))
        explained.push({ line, resource: resourceAt(picture, line), cause });
    }
  }
  return explained;
}

export function describeStandstill(
  picture: ReportGraph,
  line: number,
  kind: 'leak' | 'stall',
): Finding {
  const { report, resource } = picture.node(line) as Of<'resource'>;
  const causes = causesOf(picture, line);
  const holds = picture.select('hold', causes);
  const ownerless = holds
    .filter(({ hold }) => hold.task === undefined)
    .map(
      (node): IncidentTask => ({
        id: node.hold.id,
        service: node.report.service,
        instance: node.report.instance,
        name: NO_TASK,
        kind: 'task',
        holds: [describeHold(node)],
        waits: [],
      }),
    );
  const tasks = describeTasks(picture, causes).concat(ownerless);
  const resources = new Map<string, IncidentResource>();
  for (const node of picture.select('resource', causes)) {
    resources.set(node.resource.id, describeResource(node.report, node.resource));
  }
  const { stillMs, front } = resource;
  resources.set(resource.id, {
    ...describeResource(report, resource),
    stillMs: Math.round(stillMs),
    front,
  });
  if (resource.heldBy && !resource.note && holds.length === 0) {
    const note = 'is held out of sight: by an idle pooled connection, or a client without an agent';
    resources.set(resource.id, { ...(resources.get(resource.id) as IncidentResource), note });
  }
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
    keys: keysOf(picture, causes),
    state: id,
    place: id,
    delayMs: 0,
  };
}

/** Leaks, and the stalls that no deadlock, leak or other stall accounts for. */
export function findStandstills(
  picture: ReportGraph,
  deadlocks: readonly Deadlock[],
  { open, regrouping }: Circumstances = { open: [], regrouping: false },
): { found: Finding[]; dueInMs: number } {
  const { graph } = picture;
  const leaks: number[] = [];
  let dueInMs = Infinity;
  for (const line of picture.lines) {
    const remainingMs = untilLeak(picture, line);
    if (remainingMs <= 0) leaks.push(line);
    else dueInMs = Math.min(dueInMs, remainingMs);
    // An agent times its own lines, but cannot see when a queue's consumers last moved.
    const isQueue = (picture.node(line) as Of<'resource'>).resource.consumers !== undefined;
    const stallMs = isQueue ? untilStall(picture, line) : 0;
    if (stallMs > 0) dueInMs = Math.min(dueInMs, stallMs);
  }
  let stalls = picture.lines.filter((line) => untilStall(picture, line) <= 0);
  if (stalls.length > 0) {
    const covered = graph.behind(
      deadlocks
        .flatMap(({ core }) => core)
        .concat(leaks.flatMap((line) => picture.demandsOn(line))),
    );
    for (const { line } of explainedLines(picture, open)) covered.add(line);
    stalls = stalls.filter((line) => !covered.has(line)).slice(0, STANDSTILLS_MAX);
    const behind = new Map(stalls.map((line) => [line, graph.behind(picture.demandsOn(line))]));
    const follows = (line: number, other: number): boolean =>
      Boolean(behind.get(other)?.has(line) && !behind.get(line)?.has(other));
    stalls = stalls.filter((line, _, all) => !all.some((other) => follows(line, other)));
  }
  const describeStall = (line: number): Finding => {
    // A process that is about to exit cannot wait for anyone.
    const waits = regrouping && !picture.node(line).report.waits?.final;
    const delayMs = waits && leadsOutOfSight(picture, line) ? REJOIN_MS : 0;
    return { ...describeStandstill(picture, line, 'stall'), delayMs };
  };
  return {
    found: [
      ...leaks.slice(0, STANDSTILLS_MAX).map((line) => describeStandstill(picture, line, 'leak')),
      ...stalls.map(describeStall),
    ],
    dueInMs,
  };
}

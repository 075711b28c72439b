import type { Awaited } from '../../protocol/entries.js';
import type { Site } from '../../protocol/incident.js';
import { idsIn } from '../../telemetry/sdk.js';
import { defer } from '../../transport/system-clock.js';
import { first, take } from '../../util/collections.js';
import { membersOf } from '../ledger/few.js';
import type { WaitRecord } from '../ledger/task.js';
import { turnAfter } from '../readers/pace.js';
import type { Reached } from '../readers/reach.js';
import type { Evidence } from '../readers/waits-reader.js';
import type { TrackedHold } from '../tracking/hold.js';
import type { TrackedWait } from '../tracking/wait.js';
import { framesAwaiting } from './awaiters.js';
import { RACE_FRAME, racesAreMarked } from './race.js';
import { firstSiteOf, sitesOf, type Trace } from './sites.js';

interface Chain {
  awaited: Awaited;
  stack: Site[];
}

const STACK_SHOWN = 8;
/** One awaited wait is enough to pin a task, so the rest of a large fan-out goes unseen. */
const WAITS_PER_TASK = 64;
/** Captures run in short turns, and stop in time for the wave's deadline. */
const BUDGET_MS = 500;
const CAPTURES_PER_STEP = 4;

let markersNamed = 0;

function isRace(frame: NodeJS.CallSite): boolean {
  const name = frame.getFunctionName();
  return name === RACE_FRAME || (name === 'any' && frame.getPromiseIndex() !== null);
}

async function chainOf(wait: TrackedWait): Promise<Chain> {
  // The operation that occupies a slot is awaited by its scope by definition.
  if (wait.operation) return { awaited: 'seen', stack: (await chainOf(wait.operation)).stack };
  const own = await directChainOf(wait);
  let outer = wait.within;
  while (outer && !outer.adopted && !outer.awaitsNested) outer = outer.within;
  // A transaction cannot begin without its connection, whatever callbacks lie between the two.
  return own.awaited === 'unseen' && outer?.delegated ? chainOf(outer) : own;
}

async function directChainOf(wait: TrackedWait): Promise<Chain> {
  const marker = wait.task?.marker as { name: string } | undefined;
  // Every marker is the same code. A name of its own tells this task's from the others.
  if (marker && !marker.name.includes('#')) {
    Object.defineProperty(marker, 'name', { value: `stillpointTask#${++markersNamed}` });
  }
  const frames = wait.promise ? await framesAwaiting(wait.promise) : [];
  const end = marker ? frames.findIndex((frame) => frame.getFunctionName() === marker.name) : -1;
  const own = end < 0 ? frames : frames.slice(0, end);
  const raced = own.some(isRace) || !racesAreMarked();
  const awaiting = sitesOf(own).slice(0, STACK_SHOWN);
  return {
    awaited: end < 0 ? 'unseen' : raced ? 'race' : 'seen',
    stack: awaiting.length > 0 ? awaiting : [siteAmong(wait.origins) ?? []].flat(),
  };
}

/** The nearest line of the application's, in the first of `origins` that has one. */
function siteAmong(origins: readonly Trace[] | undefined): Site | undefined {
  return origins?.map(firstSiteOf).find(Boolean);
}

/** Looks at who awaits the waits that a wave has reached, and at the lines that took their holds. */
export async function gatherEvidence(
  reached: Reached,
  now: () => number,
  others: WaitRecord[] = [],
): Promise<Evidence> {
  const waits = [...reached.tasks.values()].flatMap((list) => list?.slice(0, WAITS_PER_TASK) ?? []);
  waits.push(...others);
  const holds = reached.resources.flatMap((resource) => [...resource.holds]);
  for (const { takenBy, origins } of [
    ...holds,
    ...reached.claims.map(([, hold]) => hold),
  ] as TrackedHold[]) {
    if (takenBy && !takenBy.ended && !siteAmong(origins)) waits.push(takenBy);
  }
  for (const { waiters } of reached.resources) waits.push(...take(waiters, 1));
  const chains = new Map<WaitRecord, Chain>();
  const deadline = now() + BUDGET_MS;
  let turnEnd = now() + turnAfter(0);
  for (let start = 0; start < waits.length && now() < deadline; start += CAPTURES_PER_STEP) {
    const step = waits.slice(start, start + CAPTURES_PER_STEP) as TrackedWait[];
    await Promise.all(step.map(async (wait) => chains.set(wait, await chainOf(wait))));
    if (now() < turnEnd) continue;
    const pausedAt = now();
    await new Promise<void>(defer);
    turnEnd = now() + turnAfter(now() - pausedAt);
  }
  return {
    wait: (record) => {
      const wait = record as TrackedWait;
      const { awaited, stack } = chains.get(wait) ?? { awaited: 'unseen', stack: [] };
      const nearest = stack.length > 0 ? undefined : firstSiteOf(wait.task?.openedAt);
      // To reject a promise that nobody awaits could take the process down.
      const breakable = wait.breakable && (awaited !== 'unseen' || !wait.promise);
      return { awaited, stack: nearest ? [nearest] : stack, breakable };
    },
    task: (task) => {
      const own = (reached.tasks.get(task) ?? []) as TrackedWait[];
      const newest = own.findLast((wait) => wait.resource);
      const cause =
        own.find((wait) => wait.context) ??
        (first(membersOf(task.holds)) as TrackedHold | undefined)?.takenBy;
      // An occupying operation's scope is opened in the context of whoever freed the slot.
      const trace = idsIn((cause?.operation ?? cause)?.context);
      return { trace, waitedMs: newest && Math.max(0, now() - newest.requestedAt) };
    },
    hold: (hold) => {
      const { takenBy, origins } = hold as TrackedHold;
      return siteAmong(origins) ?? (takenBy && chains.get(takenBy)?.stack[0]);
    },
  };
}

import type { Awaited } from '../../protocol/entries.js';
import type { Site } from '../../protocol/incident.js';
import { idsIn } from '../../telemetry/sdk.js';
import { first, take } from '../../util/collections.js';
import { membersOf } from '../ledger/few.js';
import type { WaitRecord } from '../ledger/records.js';
import type { Evidence } from '../readers/host.js';
import type { Reached } from '../readers/reach.js';
import { TrackedHold } from '../tracking/hold.js';
import { TrackedWait } from '../tracking/wait.js';
import { framesAwaiting } from './awaiters.js';
import { pace } from './pace.js';
import { RACE_FRAME, racesAreMarked } from './race.js';
import { type CapturedStack, firstSiteOf, sitesOf } from './sites.js';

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
    stack: awaiting.length > 0 ? awaiting : [siteAmong(wait.stacks) ?? []].flat(),
  };
}

/** The nearest line of the application's, in the first of `stacks` that has one. */
function siteAmong(stacks: readonly CapturedStack[] | undefined): Site | undefined {
  return stacks?.map(firstSiteOf).find(Boolean);
}

/** The simulator's records are plain ones, but an agent makes only these. */
const isTrackedWait = (wait: unknown): wait is TrackedWait => wait instanceof TrackedWait;
const isTrackedHold = (hold: unknown): hold is TrackedHold => hold instanceof TrackedHold;

/** The waits whose chains a report can use. */
function waitsToExplain({ tasks, resources, claims, loose = [] }: Reached): TrackedWait[] {
  const holds = [
    ...resources.flatMap(({ holds }) => [...holds]),
    ...claims.map(([, hold]) => hold),
  ];
  return [
    ...[...tasks.values()].flatMap((waits = []) => waits.slice(0, WAITS_PER_TASK)),
    ...loose,
    ...holds
      .filter(isTrackedHold)
      .filter(({ takenBy, stacks }) => takenBy?.ended === false && !siteAmong(stacks))
      .map(({ takenBy }) => takenBy),
    ...resources.map(({ waiters }) => first(waiters)?.wait),
  ].filter(isTrackedWait);
}

/** Looks at who awaits the waits that a wave has reached, and at the lines that took their holds. */
export async function gatherEvidence(reached: Reached, now: () => number): Promise<Evidence> {
  const waits = waitsToExplain(reached);
  const chains = new Map<WaitRecord | undefined, Chain>();
  let next = 0;
  const step = async (): Promise<boolean> => {
    const batch = waits.slice(next, next + CAPTURES_PER_STEP);
    next += batch.length;
    await Promise.all(batch.map(async (wait) => chains.set(wait, await chainOf(wait))));
    return next < waits.length;
  };
  await pace(step, undefined, BUDGET_MS);
  return {
    wait: (wait) => {
      const { awaited, stack } = chains.get(wait) ?? { awaited: 'unseen', stack: [] };
      if (!isTrackedWait(wait)) return { awaited, stack };
      const nearest = stack.length > 0 ? undefined : firstSiteOf(wait.task?.openedAt);
      // To reject a promise that nobody awaits could take the process down.
      const breakable = wait.breakable && (awaited !== 'unseen' || !wait.promise);
      return { awaited, stack: nearest ? [nearest] : stack, breakable };
    },
    task: (task) => {
      const own = (reached.tasks.get(task) ?? []).filter(isTrackedWait);
      const newest = own.map(({ target }) => target).findLast((target) => target.kind === 'slot');
      const takenBy = take(membersOf(task.holds), 1).find(isTrackedHold)?.takenBy;
      const cause = own.find((wait) => wait.context) ?? [takenBy].find(isTrackedWait);
      // An occupying operation's scope is opened in the context of whoever freed the slot.
      const trace = idsIn((cause?.operation ?? cause)?.context);
      return { trace, waitedMs: newest && Math.max(0, now() - newest.since) };
    },
    hold: (hold) =>
      isTrackedHold(hold)
        ? (siteAmong(hold.stacks) ?? chains.get(hold.takenBy)?.stack[0])
        : undefined,
  };
}

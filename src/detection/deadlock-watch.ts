import type { Target } from '../protocol/entries.js';
import { LIMITS } from '../protocol/limits.js';
import type { Query, Report } from '../protocol/messages.js';
import type { Signal } from '../protocol/telemetry.js';
import { findDeadlocks, leadsOf } from './deadlocks.js';
import { describeDeadlock, type Finding } from './describe.js';
import { withEmitters } from './emitters.js';
import type { Outcome, Watch } from './evaluator.js';
import type { IncidentBook } from './incident-book.js';
import { Picture } from './picture.js';
import type { Roster } from './roster.js';
import { findStandstills } from './standstills.js';

/** `reachable` reads only the agents that a suspect's calls lead to. */
export type Reach = 'all' | 'reachable';

/** An open incident is looked at this often, in case a request for its resolution was lost. */
const RECHECK_MS = 1000;

function calls(report: Report): Extract<Target, { kind: 'call' }>[] {
  const targets = report.waits?.tasks.flatMap((task) => task.waits.map((wait) => wait.target));
  return targets?.filter((target) => target.kind === 'call') ?? [];
}

function lockKeys(report: Report): string[] {
  return report.waits?.resources.flatMap((resource) => resource.heldBy ?? []) ?? [];
}

/** `dueInMs` is when a leak or stall that is not yet old enough will be. */
function examine(picture: Picture, free: readonly number[]): { found: Finding[]; dueInMs: number } {
  const deadlocks = findDeadlocks(picture, free);
  const { found, dueInMs } = findStandstills(picture, deadlocks);
  return { found: deadlocks.map((d) => describeDeadlock(picture, d)).concat(found), dueInMs };
}

/**
 * Deadlocks, leaks and stalls. An agent reports only what can be reached from its contended resources and
 * from the calls that a wave names, so the cost follows the holders and not the length of the line.
 * Each wave names the calls that the one before it found.
 */
export class DeadlockWatch implements Watch {
  #keys = new Set<string>();
  #explained = false;
  /** Agents that have something to report, or that were asked and have not answered since. */
  readonly #suspects = new Set<string>();

  constructor(
    private readonly roster: Roster,
    private readonly book: IncidentBook,
    private readonly reach: Reach,
    private readonly signals?: () => Signal[],
  ) {}

  first(requesters: ReadonlySet<string>): ReturnType<Watch['first']> {
    const query = this.#query(false);
    if (this.reach === 'all') return { query };
    for (const instance of requesters) this.#suspects.add(instance);
    for (const instance of this.#suspects) {
      if (!this.roster.members.has(instance)) this.#suspects.delete(instance);
    }
    return {
      query,
      targets: [...this.#suspects],
      discover: (report) => {
        const addresses = new Set(calls(report).map((call) => call.address));
        // Anyone may hold a shared lock.
        if (lockKeys(report).length > 0) addresses.add(undefined);
        return [...addresses].flatMap((address) => this.roster.listeningOn(address));
      },
    };
  }

  /** The first wave proves nothing, but it tells whether stacks are worth capturing. */
  second(reports: Report[]): Query {
    const picture = new Picture(reports, this.#keys);
    this.#follow(reports, picture, []);
    return this.#query(examine(picture, []).found.some((hint) => this.#isNews(hint)));
  }

  conclude(reports: Report[]): Outcome {
    const picture = new Picture(reports, this.#keys);
    const openBefore = [...this.book.open.keys()].join();
    this.book.resolve(reports);
    const { found, dueInMs } = examine(picture, picture.dirty);
    const leads = leadsOf(picture);
    const lead = leads.length > 0 && this.#keys.size < LIMITS.keys;
    const unexplained = !this.#explained && found.some((finding) => this.#isNews(finding));
    // A lead may show a stall to be a deadlock, and in any case shows more of what it waits for.
    const ripe = found.filter(({ incident }) => incident.kind !== 'stall' || !lead);
    const suspicionMs = unexplained
      ? undefined
      : this.book.record(ripe.map((finding) => withEmitters(finding, picture, reports)));
    const openMs = this.book.open.size > 0 ? RECHECK_MS : Infinity;
    const recheckInMs = Math.min(dueInMs, openMs, suspicionMs ?? Infinity);

    this.#follow(reports, picture, leads);
    for (const { instance, waits } of reports) {
      if (waits?.tasks.length || waits?.resources.length) this.#suspects.add(instance);
      else this.#suspects.delete(instance);
    }
    return {
      again: unexplained || lead,
      recheckInMs: recheckInMs < Infinity ? recheckInMs : undefined,
      fruitful: openBefore !== [...this.book.open.keys()].join(),
    };
  }

  #isNews(finding: Finding): boolean {
    const known = this.book.covering(finding)?.incident;
    return !known || (known.kind === 'deadlock' && known.verdict !== 'confirmed');
  }

  #follow(reports: readonly Report[], picture: Picture, leads: string[]): void {
    // An open incident's tasks must stay in view even while an agent upstream of them is silent.
    const open = [...this.book.open.values()].flatMap((entry) => entry.keys);
    const found = reports.flatMap(lockKeys).concat([...picture.links.wanted], leads);
    this.#keys = new Set([...new Set(open.concat(found))].slice(0, LIMITS.keys));
  }

  #query(explain: boolean): Query {
    this.#explained = explain;
    const signals = this.signals?.();
    return { waits: { keys: [...this.#keys], explain, ...(signals?.length && { signals }) } };
  }
}

import type { Target } from '../protocol/entries.js';
import { LIMITS } from '../protocol/limits.js';
import type { Query, Report } from '../protocol/messages.js';
import { findDeadlocks, hasLead } from './deadlocks.js';
import { describeDeadlock, type Finding } from './describe.js';
import type { Outcome, Watch } from './evaluator.js';
import type { IncidentBook } from './incident-book.js';
import { Picture } from './picture.js';
import type { Roster } from './roster.js';

/** `reachable` reads only the agents that a suspect's calls lead to. */
export type Reach = 'all' | 'reachable';

/** An open incident is looked at this often, in case a request for its resolution was lost. */
const RECHECK_MS = 1000;

function calls(report: Report): Extract<Target, { kind: 'call' }>[] {
  const targets = report.waits?.tasks.flatMap((task) => task.waits.map((wait) => wait.target));
  return targets?.filter((target) => target.kind === 'call') ?? [];
}

function findings(picture: Picture, free: readonly number[]): Finding[] {
  return findDeadlocks(picture, free).map((deadlock) => describeDeadlock(picture, deadlock));
}

/**
 * The deadlock predicate. An agent reports only what can be reached from its contended resources and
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
      discover: (report) =>
        [...new Set(calls(report).map((call) => call.address))].flatMap((address) =>
          this.roster.listeningOn(address),
        ),
    };
  }

  /** The first wave proves nothing, but it tells whether stacks are worth capturing. */
  second(reports: Report[]): Query {
    this.#follow(reports);
    return this.#query(findings(new Picture(reports), []).some((hint) => this.#isNews(hint)));
  }

  conclude(reports: Report[]): Outcome {
    const picture = new Picture(reports);
    const openBefore = [...this.book.open.keys()].join();
    this.book.resolve(reports);
    const found = findings(picture, picture.dirty);
    const unexplained = !this.#explained && found.some((finding) => this.#isNews(finding));
    const suspicionMs = unexplained ? undefined : this.book.record(found);

    const asked = this.#keys;
    this.#follow(reports);
    for (const { instance, waits } of reports) {
      if (waits?.tasks.length || waits?.resources.length) this.#suspects.add(instance);
      else this.#suspects.delete(instance);
    }
    return {
      again: unexplained || (asked.size < LIMITS.keys && hasLead(picture, asked)),
      recheckInMs:
        this.book.open.size > 0 ? Math.min(RECHECK_MS, suspicionMs ?? RECHECK_MS) : suspicionMs,
      fruitful: openBefore !== [...this.book.open.keys()].join(),
    };
  }

  #isNews(finding: Finding): boolean {
    return this.book.covering(finding)?.incident.verdict !== 'confirmed';
  }

  #follow(reports: readonly Report[]): void {
    // An open incident's tasks must stay in view even while an agent upstream of them is silent.
    const open = [...this.book.open.values()].flatMap((entry) => entry.keys);
    const found = reports.flatMap(calls).map((call) => call.key);
    this.#keys = new Set([...new Set(open.concat(found))].slice(0, LIMITS.keys));
  }

  #query(explain: boolean): Query {
    this.#explained = explain;
    return { waits: { keys: [...this.#keys], explain } };
  }
}

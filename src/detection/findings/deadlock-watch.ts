import { ALIAS_KEY, CALLER_KEY, LOCK_KEY, QUEUE_KEY, type Target } from '../../protocol/entries.js';
import { LIMITS } from '../../protocol/limits.js';
import type { Query, Report } from '../../protocol/messages.js';
import type { Signal } from '../../protocol/telemetry.js';
import { Arena } from '../graph/arena.js';
import { ReportGraph } from '../graph/report-graph.js';
import type { Outcome, Scout, Watch } from '../waves/evaluator.js';
import { saysNothing } from '../waves/idle-reports.js';
import type { Roster } from '../waves/roster.js';
import { findDeadlocks, leadsOf } from './deadlocks.js';
import { describeDeadlock, type Finding } from './describe.js';
import type { IncidentBook } from './incident-book.js';
import { findStandstills } from './standstills.js';
import type { Withdrawals } from './withdrawals.js';

/** `reachable` reads only the agents that a suspect's calls lead to. */
export type Reach = 'all' | 'reachable';

export interface DeadlockWatchOptions {
  reach: Reach;
  /** What this coordinator can emit to OpenTelemetry. */
  signals?: (() => Signal[]) | undefined;
  /** Adds to a finding who is to emit it to OpenTelemetry. */
  withEmitters(finding: Finding, graph: ReportGraph, reports: Report[]): Finding;
}

/** An open incident is looked at this often, in case a request for its resolution was lost. */
const RECHECK_MS = 1000;
/** In a smaller system, a wave to everyone is as quick as one to a few. */
const SCOUTED_FLEET = 10;
/** An evaluation's scouting stops at these limits, past which it costs more than a wave to everyone. */
const SCOUTED_SHARE = 1 / 4;
const SCOUTINGS_MAX = 16;
/** Several agents may answer to these keys, so the second wave must reread every agent. */
const SHARED_KEYS = [ALIAS_KEY, CALLER_KEY, LOCK_KEY, QUEUE_KEY];

function isEmpty({ waits }: Report): boolean {
  return !(waits?.tasks.length || waits?.resources.length);
}

function calls(report: Report): Extract<Target, { kind: 'call' }>[] {
  const targets = report.waits?.tasks.flatMap((task) => task.waits.map((wait) => wait.target));
  return targets?.filter((target) => target.kind === 'call') ?? [];
}

function lockKeys(report: Report): string[] {
  return report.waits?.resources.flatMap((resource) => resource.heldBy ?? []) ?? [];
}

/**
 * Watches for deadlocks, leaks and stalls. An agent reports only what can be reached from its
 * contended resources and from the calls that a wave names, so the cost follows the holders and not
 * the length of the queue. Each wave names the calls that the one before it found.
 */
export class DeadlockWatch implements Watch {
  #keys = new Set<string>();
  /** Keys that came with requests, for the next evaluation. */
  readonly #suggested = new Set<string>();
  /** Each graph reuses the memory of the last, so none may be kept beyond the step that builds it. */
  readonly #arena = new Arena();
  #explained = false;
  /** The second wave has a new or shared key, to which even an idle agent may answer. */
  #searching = false;
  /** Agents that have something to report, or that were asked and have not answered since. */
  readonly #suspects = new Set<string>();

  constructor(
    private readonly roster: Roster,
    private readonly book: IncidentBook,
    private readonly withdrawals: Withdrawals,
    private readonly options: DeadlockWatchOptions,
  ) {}

  /** Adds keys to the next wave. That can speed up detection, but never changes a verdict. */
  suggest(keys: readonly string[]): void {
    for (const key of keys) if (this.#suggested.size < LIMITS.keys) this.#suggested.add(key);
  }

  first(requesters: ReadonlySet<string>): ReturnType<Watch['first']> {
    for (const key of this.#suggested) if (this.#keys.size < LIMITS.keys) this.#keys.add(key);
    this.#suggested.clear();
    const query = this.#query(false);
    for (const instance of requesters) this.#suspects.add(instance);
    for (const instance of this.#suspects) {
      if (!this.roster.members.has(instance)) this.#suspects.delete(instance);
    }
    if (this.options.reach === 'all') return { query };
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

  scout(): Scout | undefined {
    const worthwhile = this.options.reach === 'all' && this.roster.members.size >= SCOUTED_FLEET;
    return worthwhile ? this.#scout() : undefined;
  }

  /**
   * Follows the suspects' calls by address, so that one wave to everyone can name a whole chain. It only
   * adds keys: a wrong address costs time, and changes no verdict.
   */
  *#scout(): Scout {
    const targets = new Set(this.#suspects);
    let budget = this.roster.members.size * SCOUTED_SHARE;
    for (let wave = 0; wave < SCOUTINGS_MAX && targets.size > 0; wave++) {
      budget -= targets.size;
      if (budget < 0) break;
      const reports = yield { query: this.#query(false), targets: [...targets] };
      const known = this.#keys.size + targets.size;
      const addresses = new Set<string | undefined>();
      for (const { key, address } of reports.flatMap(calls)) {
        if (key !== undefined && this.#keys.size < LIMITS.keys) this.#keys.add(key);
        addresses.add(address);
      }
      for (const address of addresses)
        for (const instance of this.roster.claiming(address) ?? []) targets.add(instance);
      if (this.#keys.size + targets.size === known) break;
    }
    return this.#query(false);
  }

  /** The first wave proves nothing, but it tells whether stacks are worth capturing. */
  second(reports: Report[]): Query {
    const asked = this.#keys;
    const graph = this.#graphOf(reports);
    this.#follow(graph, []);
    this.#searching = [...this.#keys].some(
      (key) => !asked.has(key) || SHARED_KEYS.some((prefix) => key.startsWith(prefix)),
    );
    const { found } = this.#examine(graph, []);
    return this.#query(found.some((hint) => this.#isNews(hint)));
  }

  /**
   * An agent that had nothing to say about the same keys is left out, and so counts as able to move.
   * A suspect is read again to end its request, and an incident's agent to see whether it is over.
   */
  rereads(reports: Report[]): Report[] {
    if (this.#searching) return reports;
    const anchored = new Set(
      [...this.book.open.values()].flatMap((entry) => [...entry.anchors.values()]),
    );
    return reports.filter(
      (report) =>
        !isEmpty(report) || this.#suspects.has(report.instance) || anchored.has(report.instance),
    );
  }

  conclude(reports: Report[]): Outcome {
    const graph = this.#graphOf(reports);
    const openBefore = [...this.book.open.keys()].join();
    this.book.resolve(reports);
    const { found, dueInMs } = this.#examine(graph, graph.dirty);
    const leads = leadsOf(graph);
    const lead = leads.length > 0 && this.#keys.size < LIMITS.keys;
    const unexplained = !this.#explained && found.some((finding) => this.#isNews(finding));
    // A stall waits until the leads are followed, since they may show it to be a deadlock.
    const ripe = found.filter(({ incident }) => incident.kind !== 'stall' || !lead);
    const suspicionMs = unexplained
      ? Infinity
      : this.book.record(ripe.map((finding) => this.options.withEmitters(finding, graph, reports)));
    this.withdrawals.review(graph);
    const openMs = this.book.open.size > 0 ? RECHECK_MS : Infinity;
    const recheckInMs = Math.min(dueInMs, openMs, suspicionMs);

    this.#follow(graph, leads);
    for (const report of reports) {
      if (isEmpty(report)) this.#suspects.delete(report.instance);
      else this.#suspects.add(report.instance);
    }
    return {
      again: unexplained || lead || graph.links.unfinished,
      recheckInMs,
      fruitful: openBefore !== [...this.book.open.keys()].join(),
    };
  }

  /** Looks for every kind of finding. `dueInMs` is the time until another may be old enough. */
  #examine(graph: ReportGraph, free: readonly number[]): { found: Finding[]; dueInMs: number } {
    const deadlocks = findDeadlocks(graph, free);
    const circumstances = { open: this.book.incidents, regrouping: this.roster.regrouping };
    const { found, dueInMs } = findStandstills(graph, deadlocks, circumstances);
    return { found: deadlocks.map((d) => describeDeadlock(graph, d)).concat(found), dueInMs };
  }

  #isNews(finding: Finding): boolean {
    const known = this.book.covering(finding)?.incident;
    return !known || (known.kind === 'deadlock' && known.verdict !== 'confirmed');
  }

  /** Leaves out the reports that say nothing, which in a fleet are nearly all. */
  #graphOf(reports: readonly Report[]): ReportGraph {
    const telling = reports.filter(({ waits }) => waits && !saysNothing(waits));
    return new ReportGraph(telling, this.#keys, this.#arena.reset());
  }

  #follow(graph: ReportGraph, leads: string[]): void {
    // An open incident's tasks must stay in view even while an agent upstream of them is silent.
    const open = [...this.book.open.values()].flatMap((entry) => entry.keys);
    const found = graph.reports.flatMap(lockKeys).concat([...graph.links.wanted], leads);
    this.#keys = new Set([...new Set(open.concat(found))].slice(0, LIMITS.keys));
  }

  #query(explain: boolean): Query {
    this.#explained = explain;
    const signals = this.options.signals?.();
    return { waits: { keys: [...this.#keys], explain, ...(signals?.length && { signals }) } };
  }
}

import type { Query, Report } from '../../protocol/messages.js';
import type { InstanceState } from '../../protocol/snapshot.js';
import type { Condition } from '../../protocol/state.js';
import type { Outcome, Watch } from '../waves/evaluator.js';
import type { Roster } from '../waves/roster.js';
import { among, type Heard, type Judge, VariablesJudge } from './judges.js';
import type { Part, Predicate } from './predicate.js';
import { TerminationJudge } from './termination.js';
import { TimeJudge } from './virtual-time.js';

export interface WatchListener {
  found(witness: InstanceState[]): void;
  failed(error: Error): void;
  /** Why it is not known to hold yet. */
  progress(reasons: string[]): void;
}

export function partsOf(predicate: Predicate): Part[] {
  return 'parts' in predicate ? predicate.parts.flatMap(partsOf) : [predicate];
}

function evaluateTree(predicate: Predicate, value: (part: Part) => boolean): boolean {
  if (!('parts' in predicate)) return value(predicate);
  const holds = (part: Predicate): boolean => evaluateTree(part, value);
  return predicate.kind === 'all' ? predicate.parts.every(holds) : predicate.parts.some(holds);
}

function judgeFor(part: Part, roster: Roster): Judge {
  if (part.kind === 'stable') throw new TypeError('expected only locally stable parts');
  if (part.kind === 'locally-stable') return new VariablesJudge(part, roster);
  return part.kind === 'terminated'
    ? new TerminationJudge(part, roster)
    : new TimeJudge(part, roster);
}

/**
 * An AND/OR tree of locally stable parts (MSPD). They share the waves, each is judged on its own
 * entries, and each is latched once true, so a part that keeps changing spoils no other.
 */
export class PredicateWatch implements Watch {
  readonly #open: Map<Part, Judge>;
  readonly #witness = new Map<string, InstanceState>();
  #firstReports: Report[] = [];
  /** Lazy reading: while these agents rule the predicate out, nobody else's request is worth a wave. */
  #blockers: Set<string> | undefined;

  constructor(
    private readonly predicate: Predicate,
    roster: Roster,
    private readonly listener: WatchListener,
  ) {
    this.#open = new Map(partsOf(predicate).map((part) => [part, judgeFor(part, roster)]));
  }

  accepts(instance: string): boolean {
    return this.#blockers?.has(instance) ?? true;
  }

  first(): { query: Query } {
    this.#blockers = undefined;
    return { query: this.#query() };
  }

  second(reports: Report[]): Query {
    this.#firstReports = reports;
    return this.#query();
  }

  conclude(reports: Report[]): Outcome {
    const reasons = new Set<string>();
    const blockers = new Map<Part, string[]>();
    let recheckInMs = Infinity;
    let again = false;
    try {
      [...this.#open].forEach(([part, judge], index) => {
        const first = heardIn(this.#firstReports, index, judge.condition);
        const second = heardIn(reports, index, judge.condition);
        const judgement = judge.judge(first as Heard<never>[], second as Heard<never>[]);
        if (judgement.reasons.length === 0) {
          this.#latch(part, judgement.witness ?? []);
          return;
        }
        for (const reason of judgement.reasons) reasons.add(reason);
        recheckInMs = Math.min(recheckInMs, judgement.recheckInMs ?? Infinity);
        again ||= judgement.again === true;
        const ruling = second
          .filter(among(judge.condition.services))
          .flatMap(({ instance, answer }) => (answer.ruledOut ? instance : []));
        const provableInPart = part.kind === 'locally-stable' && part.partial;
        if (ruling.length > 0 && !provableInPart) blockers.set(part, ruling);
      });
    } catch (error) {
      this.listener.failed(error as Error);
      return {};
    }
    if (evaluateTree(this.predicate, (part) => !this.#open.has(part))) {
      this.listener.found([...this.#witness.values()]);
      return {};
    }
    if (!evaluateTree(this.predicate, (part) => !blockers.has(part))) {
      this.#blockers = new Set([...blockers.values()].flat());
    }
    this.listener.progress([...reasons]);
    return { again, recheckInMs };
  }

  #latch(part: Part, witness: InstanceState[]): void {
    this.#open.delete(part);
    for (const state of witness) {
      const variables = { ...this.#witness.get(state.instance)?.variables, ...state.variables };
      this.#witness.set(state.instance, { ...state, variables });
    }
  }

  #query(): Query {
    return { conditions: [...this.#open.values()].map((judge) => judge.condition) };
  }
}

/** An answer of the wrong kind counts as none. */
function heardIn(reports: Report[], index: number, condition: Condition): Heard[] {
  return reports.flatMap(({ instance, service, answers }) => {
    const answer = answers?.[index];
    return answer?.kind === condition.kind ? { instance, service, answer } : [];
  });
}

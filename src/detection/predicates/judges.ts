import type { InstanceState } from '../../protocol/snapshot.js';
import {
  type Answer,
  COUNTED_ADDRESS,
  type Condition,
  type Tally,
  type VariablesAnswer,
} from '../../protocol/state.js';
import { groupBy, sumOf } from '../../util/collections.js';
import { messageOf } from '../../util/errors.js';
import type { Roster } from '../waves/roster.js';
import type { LocallyStable } from './predicate.js';

/** One agent's answer to one condition. */
export interface Heard<A = Answer> {
  instance: string;
  service: string;
  answer: A & { ruledOut: boolean };
}

export interface Judgement {
  /** Why the part is not known to hold. It holds if there is no reason. */
  reasons: string[];
  witness?: InstanceState[];
  /** No agent may ever hear of the change that settles it, so look again after this long. */
  recheckInMs?: number;
  again?: boolean;
}

/** Decides one part of a predicate from the two waves of an evaluation. */
export interface Judge<A = never> {
  readonly condition: Condition;
  judge(first: Heard<A>[], second: Heard<A>[]): Judgement;
}

const ABSENTEE_RECHECK_MS = 250;

export function among(
  services: readonly string[] | undefined,
): (of: { service: string }) => boolean {
  return ({ service }) => services?.includes(service) ?? true;
}

/** Lists the agents that are missing from `heard`. A part about every agent needs them all. */
export function absentees(
  roster: Roster,
  services: readonly string[] | undefined,
  heard: readonly { instance: string; service: string }[],
): string[] {
  const answered = new Set(heard.map(({ instance }) => instance));
  const known = [...roster.members.values(), ...roster.expected()].filter(among(services));
  const present = new Set(known.map(({ service }) => service));
  return [
    ...known
      .filter(({ instance }) => !answered.has(instance))
      .map(({ service, instance }) => `${service} (${instance}) has not answered`),
    ...(services ?? [])
      .filter((name) => !present.has(name))
      .map((name) => `${name} has not joined`),
    ...(roster.settled ? [] : ['the coordinator has just started, and agents may yet join']),
  ];
}

/**
 * Gives a reason for each channel whose sends and receipts differ, or whose counts were lost with an
 * agent. The tallies must be from one instant.
 */
export function imbalances(roster: Roster, tallies: readonly Tally[]): string[] {
  const lost = roster.orphans(COUNTED_ADDRESS);
  return [
    ...lost.map(
      ({ service, name }) => `channel "${name}" lost its counts with an agent of ${service}`,
    ),
    ...[...groupBy(tallies, (tally) => tally.channel)].flatMap(([channel, list]) => {
      const [sent, received] = [sumOf(list, (t) => t.sent), sumOf(list, (t) => t.received)];
      return sent === received
        ? []
        : `channel "${channel}" has ${sent} sent and ${received} received`;
    }),
  ];
}

export class VariablesJudge implements Judge<VariablesAnswer> {
  readonly condition: Condition;

  constructor(
    private readonly part: LocallyStable,
    private readonly roster: Roster,
  ) {
    const { variables, services, until } = part;
    const names = [...new Set([...variables, ...Object.keys(until ?? {})])];
    this.condition = { kind: 'variables', names, services: services && [...services], until };
  }

  judge(_: unknown, second: Heard<VariablesAnswer>[]): Judgement {
    const { services, partial, test } = this.part;
    const absent = partial ? [] : absentees(this.roster, services, second);
    if (absent.length > 0) return { reasons: absent, recheckInMs: ABSENTEE_RECHECK_MS };
    const having = second.filter(among(services)).filter(({ answer }) => answer.values.length > 0);
    const usable = having.filter(
      ({ answer }) => !answer.ruledOut && !answer.values.some((v) => v.dirty),
    );
    if (!partial && usable.length < having.length) {
      const unready = having.filter((heard) => !usable.includes(heard));
      return {
        reasons: unready.map(({ service }) => `the variables of ${service} have not settled`),
      };
    }
    // Otherwise a test with `every` would hold of a system that has yet to create its variables.
    if (usable.length === 0) return { reasons: ['no agent has settled values for the variables'] };
    const witness = usable.map(({ service, instance, answer }) => ({
      service,
      instance,
      variables: Object.fromEntries(answer.values.map(({ name, value }) => [name, value])),
    }));
    return holds(test, witness)
      ? { reasons: [], witness }
      : { reasons: ['the predicate is false'] };
  }
}

export function holds<T>(test: (state: T) => boolean, state: T): boolean {
  let result: unknown;
  try {
    result = test(state);
  } catch (cause) {
    throw new Error(`the predicate threw: ${messageOf(cause)}`, { cause });
  }
  if (typeof result === 'boolean') return result;
  const thenable = result as PromiseLike<unknown> | undefined;
  // A promise is refused below. Its rejection must not also crash the process.
  if (typeof thenable?.then === 'function') thenable.then(undefined, () => undefined);
  throw new TypeError(`expected the predicate to return true or false, got ${typeof result}`);
}

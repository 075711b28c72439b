import { holds } from '../detection/predicates/judges.js';
import type { Recording } from '../protocol/recording.js';
import type { InstanceState } from '../protocol/snapshot.js';
import type { Json } from '../protocol/state.js';
import { Arguments } from '../util/arguments.js';
import { CyclicRecording, type Order, stampsOf } from './clocks.js';
import { Lattice, type LocalState, localStatesOf, type Point } from './lattice.js';
import {
  OverBudget,
  searchDefinitely,
  searchInstant,
  searchPossibly,
  type Test,
} from './searches.js';

export type {
  Interval,
  Place,
  RecordedEvent,
  RecordedInstance,
  RecordedMessage,
  Recording,
  RecordSettings,
} from '../protocol/recording.js';

/**
 * A function of every instance's variables. Or a conjunction, which is searched in linear time: for
 * each service or instance that it names, a function of that one's variables.
 */
export type PastPredicate<V = Record<string, Json>> =
  ((states: InstanceState<V>[]) => boolean) | Record<string, (variables: V) => boolean>;

export interface SearchOptions {
  /** The variables that the predicate reads. Naming them shrinks the search. Default: all. */
  variables?: readonly string[] | undefined;
  /** The most global states to test before the answer is "unknown". Default: 1,000,000. */
  budget?: number | undefined;
}

export interface OrderedSearchOptions extends SearchOptions {
  /** `clocks` and `both` also see order through a database or a lease. Default: `messages`. */
  order?: Order | undefined;
}

export interface Witness {
  /** For each of the recording's instances, how many of its events have happened. */
  cut: number[];
  instances: InstanceState[];
}

export interface Finding {
  verdict: 'yes' | 'no' | 'unknown';
  /** With `yes`: a global state in which the predicate holds. */
  witness?: Witness;
  /** With `no` from `definitely`: the cuts of a run in which it never does. */
  run?: number[][];
  /** With `unknown`. */
  reason?: string;
}

const BUDGET = 1_000_000;

interface Search {
  states: LocalState[][];
  test: Test;
  /** Set for a conjunction. */
  accepts: ((instance: number, index: number) => boolean) | undefined;
  yes(point: Point, cut: number[]): Finding;
}

function checkRecording(check: Arguments, recording: Recording): void {
  const lists = [recording?.instances, recording?.messages, recording?.missing];
  check.expect(
    recording?.format === 1 && lists.every(Array.isArray),
    'a recording of format 1',
    recording,
  );
}

function conjunctionOf(
  check: Arguments,
  recording: Recording,
  parts: Record<string, (variables: never) => boolean>,
  states: LocalState[][],
): NonNullable<Search['accepts']> {
  const ok = typeof parts === 'object' && parts !== null && Object.keys(parts).length > 0;
  check.expect(ok, 'the predicate to be a function, or an object of functions by service', parts);
  const names = recording.instances.map(({ service, instance }) => [service, instance]);
  for (const [name, part] of Object.entries(parts)) {
    check.callback(`the predicate for "${name}"`, part);
    if (names.flat().includes(name) || recording.missing.some(({ kind }) => kind === 'agent'))
      continue;
    throw new TypeError(
      `${check.caller}: expected a recorded service (${[...new Set(names.map(([service]) => service))].join(', ')}), got "${name}"`,
    );
  }
  const tests = names.map((own) => Object.entries(parts).filter(([name]) => own.includes(name)));
  return (instance, index) =>
    tests[instance]?.every(([, part]) =>
      holds(part, states[instance]?.[index]?.state.variables as never),
    ) === true;
}

function ask<V>(
  check: Arguments,
  recording: Recording,
  predicate: PastPredicate<V>,
  options: SearchOptions,
  order: Order,
  run: (search: Search) => Finding,
): Finding {
  checkRecording(check, recording);
  const { variables, budget = BUDGET } = options;
  check.integer('budget', budget, 1, Number.MAX_SAFE_INTEGER);
  if (variables !== undefined)
    check.expect(Array.isArray(variables), 'variables to be an array', variables);
  const states = localStatesOf(recording, variables);
  const accepts =
    typeof predicate === 'function'
      ? undefined
      : conjunctionOf(check, recording, predicate, states);
  const gap = recording.missing.find(({ kind }) => kind === 'agent' || order !== 'clocks');
  if (gap)
    return { verdict: 'unknown', reason: `${gap.kind} "${gap.name}" is missing: ${gap.reason}` };
  if (states.length === 0) return { verdict: 'unknown', reason: 'no agent was recorded' };

  const at = (point: Point): InstanceState[] =>
    point.map((index, instance) => states[instance]?.[index]?.state as InstanceState);
  let tested = 0;
  const test: Test = (point) => {
    if (++tested > budget)
      throw new OverBudget(`the search went past its budget of ${budget} states`);
    if (accepts) return point.every((index, instance) => accepts(instance, index));
    return holds(predicate as (states: InstanceState[]) => boolean, at(point));
  };
  try {
    return run({
      states,
      test,
      accepts,
      yes: (point, cut) => ({ verdict: 'yes', witness: { cut, instances: at(point) } }),
    });
  } catch (error) {
    if (error instanceof OverBudget || error instanceof CyclicRecording)
      return { verdict: 'unknown', reason: error.message };
    throw error;
  }
}

function askOrdered<V>(
  caller: string,
  recording: Recording,
  predicate: PastPredicate<V>,
  options: OrderedSearchOptions,
  run: (search: Search & { lattice: Lattice; bottom: Point }) => Finding,
): Finding {
  const check = new Arguments(caller);
  check.options(options, ['variables', 'budget', 'order']);
  const { order = 'messages' } = options;
  check.oneOf('order', order, ['messages', 'clocks', 'both']);
  return ask(check, recording, predicate, options, order, (search) => {
    const lattice = new Lattice(recording, search.states, order);
    const { bottom } = lattice;
    return bottom
      ? run({ ...search, lattice, bottom })
      : { verdict: 'unknown', reason: 'the agents were never recorded together' };
  });
}

/**
 * Could the predicate have held, in some run that the recording allows?
 *
 * @example
 * const { verdict, witness } = possibly(recording, { a: (v) => v.leader, b: (v) => v.leader }, { order: 'both' });
 */
export function possibly<V = Record<string, Json>>(
  recording: Recording,
  predicate: PastPredicate<V>,
  options: OrderedSearchOptions = {},
): Finding {
  return askOrdered('possibly', recording, predicate, options, (search) => {
    const { test, accepts, yes, lattice, bottom } = search;
    const point = accepts ? lattice.least(bottom, accepts) : searchPossibly(lattice, bottom, test);
    return point ? yes(point, lattice.cutOf(point)) : { verdict: 'no' };
  });
}

/**
 * Did the predicate hold at some point of every run that the recording allows?
 *
 * @example
 * definitely(recording, (states) => states.every(({ variables }) => variables.ready));
 */
export function definitely<V = Record<string, Json>>(
  recording: Recording,
  predicate: PastPredicate<V>,
  options: OrderedSearchOptions = {},
): Finding {
  return askOrdered('definitely', recording, predicate, options, (search) => {
    const { test, yes, lattice, bottom } = search;
    const result = searchDefinitely(lattice, bottom, test);
    if ('met' in result) return yes(result.met, lattice.cutOf(result.met));
    return { verdict: 'no', run: result.avoiding.map((point) => lattice.cutOf(point)) };
  });
}

/**
 * Do the clocks prove that the predicate held at one real instant? A `no` means that they do not.
 *
 * @example
 * instantaneously(recording, (states) => states.filter(({ variables }) => variables.leader).length > 1);
 */
export function instantaneously<V = Record<string, Json>>(
  recording: Recording,
  predicate: PastPredicate<V>,
  options: SearchOptions = {},
): Finding {
  const check = new Arguments('instantaneously');
  check.options(options, ['variables', 'budget']);
  return ask(check, recording, predicate, options, 'clocks', (search) => {
    const { states, test, yes } = search;
    const point = searchInstant(states, test);
    if (!point) return { verdict: 'no' };
    const cut = point.map((index, instance) => states[instance]?.[index]?.from as number);
    return yes(point, cut);
  });
}

/**
 * The Lamport and vector clock of each event, by instance. They are worked out from the messages.
 *
 * @example
 * const { lamport, vector } = clocksOf(recording)[0][0];
 */
export function clocksOf(recording: Recording): { lamport: number; vector: number[] }[][] {
  checkRecording(new Arguments('clocksOf'), recording);
  const { vector, lamport } = stampsOf(recording, 'messages');
  return vector.map((stamps, instance) =>
    stamps.slice(1, -1).map((stamp, event) => ({
      lamport: lamport[instance]?.[event + 1] as number,
      vector: [...stamp],
    })),
  );
}

import assert from 'node:assert/strict';
import { VariableRecord } from '../../src/agent/ledger/variable.js';
import {
  allOf,
  anyOf,
  locallyStable,
  terminated,
  virtualTimePast,
} from '../../src/coordinator/predicates.js';
import type { Predicate } from '../../src/detection/predicates/predicate.js';
import { Cluster, type ClusterOptions } from './cluster.js';
import { Computation } from './computation.js';
import { injectFaults } from './faults.js';
import { Random } from './random.js';

export const KINDS = [
  'termination',
  'virtual time',
  'variables',
  'conjunction',
  'disjunction',
] as const;

/** Runs one seed. Throws if the predicate is found before it is true, or is never found. */
export function runPredicateSchedule(
  seed: number,
  kind: (typeof KINDS)[number] = KINDS[seed % KINDS.length]!,
  overrides: Partial<ClusterOptions> & { lazy?: boolean; faults?: boolean } = {},
) {
  const random = new Random(seed);
  const options = {
    agents: random.pick([1, 2, 2, 3, 4, 12]),
    topology: random.pick(['star', 'tree', 'ring'] as const),
    reach: 'all' as const,
    algorithm: random.chance(0.2) ? ('basic' as const) : ('bounded' as const),
    delayMs: random.pick([1, 10, 40]),
    lazy: random.chance(0.5),
    ...overrides,
  };
  const cluster = new Cluster(random, options);
  const stamped = kind === 'virtual time' || kind === 'conjunction';
  const means = stamped
    ? (['message'] as const)
    : random.times(1, 3, () => random.pick(['call', 'message', 'job'] as const));
  const computation = new Computation(cluster, {
    stepMs: random.pick([5, 50, 200]),
    means: [...means],
  });

  // One token goes round, in no time, until it is retired: at any instant before that, someone has it.
  const tokens = computation.processes.map(
    ({ ledger }, i) => new VariableRecord(ledger, 'token', i === 0),
  );
  const pass = (left: number) => {
    tokens.find((token) => token.value)!.assign(false, true);
    if (left === 0) return;
    random.pick(tokens).assign(true, true);
    cluster.clock.after(random.delay(60), () => pass(left - 1));
  };
  pass(kind === 'disjunction' ? Infinity : random.int(0, 30));

  const k = random.int(0, 10);
  const noToken = locallyStable<{ token: boolean }>({
    variables: ['token'],
    test: (states) => states.every(({ variables }) => !variables.token),
    ...(options.lazy && { until: { token: false } }),
  });
  const isTerminated = () => computation.unfinished === 0;
  const isPast = () => computation.stamps.every((stamp) => stamp > k);
  const isRetired = () => tokens.every((token) => !token.value);
  const cases: Record<typeof kind, [Predicate, () => boolean]> = {
    termination: [terminated(), isTerminated],
    'virtual time': [virtualTimePast(k), isPast],
    variables: [noToken, isRetired],
    conjunction: [allOf(virtualTimePast(k), noToken), () => isPast() && isRetired()],
    // The token never retires, so that part keeps changing for ever.
    disjunction: [anyOf(noToken, terminated()), isTerminated],
  };
  const [predicate, isTrue] = cases[kind];

  let found = false;
  const ask = () =>
    cluster.initiator.detect(predicate, {
      found: () => {
        assert(isTrue(), `early ${kind}`);
        found = true;
      },
      failed: (error) => assert.match(error.message, /is closed/),
      progress: () => {},
    });
  ask();
  const faults = options.faults
    ? injectFaults(cluster, 300, {
        crashed: (ledger) => computation.crashed.add(ledger),
        elected: ask,
      })
    : undefined;
  cluster.clock.run(Infinity, () => isTrue() && faults?.over() !== false);
  // A crash takes counts and queues with it, and then "unknown" is the right answer for good.
  if (faults?.crashes) cluster.clock.run(5000, () => found);
  else
    assert(
      cluster.clock.run(60_000, () => found),
      `missed ${kind}`,
    );
  return { cluster, found };
}

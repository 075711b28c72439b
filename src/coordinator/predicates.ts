import type { Predicate } from '../detection/predicates/predicate.js';
import type { InstanceState, Snapshot, SnapshotSettings } from '../protocol/snapshot.js';
import type { Json } from '../protocol/state.js';
import { checkSnapshotSettings, SNAPSHOT_OPTIONS } from '../slicing/settings.js';
import { Arguments } from '../util/arguments.js';
import { copyJson } from '../util/json.js';

/** A symbol from the registry, since a config module may load another copy of this package. */
const MADE = Symbol.for('stillpoint.predicate');

function make(predicate: Predicate): Predicate {
  return Object.freeze({ ...predicate, [MADE]: true });
}

export function isPredicate(value: unknown): value is Predicate {
  return typeof value === 'object' && value !== null && MADE in value;
}

function names(check: Arguments, name: string, list: unknown): string[] {
  check.expect(Array.isArray(list) && list.length > 0, `${name} to be a non-empty array`, list);
  for (const item of list as unknown[]) check.text(`each of ${name}`, item);
  return [...(list as string[])];
}

export interface ServicesOption {
  /** Asks about these services alone, and waits until each has an agent. Default: every agent. */
  services?: readonly string[] | undefined;
}

export function servicesOf(check: Arguments, { services }: ServicesOption): string[] | undefined {
  return services === undefined ? undefined : names(check, 'services', services);
}

export interface LocallyStableOptions<V> extends ServicesOption {
  variables: readonly (keyof V & string)[];
  /** Is given the agents that have any of the variables. It is not called if there are none. */
  test: (states: InstanceState<V>[]) => boolean;
  /** Lazy reading: no wave runs while an agent has one of these variables at another value. */
  until?: Partial<V> | undefined;
  /** Set this if some of the agents can prove the predicate. `test` then gets those that have settled. */
  partial?: boolean | undefined;
}

/**
 * A predicate that stays true, and whose variables stop changing once it is.
 *
 * @example
 * await coordinator.detect(locallyStable<{ done: boolean }>({
 *   variables: ['done'],
 *   test: (states) => states.every(({ variables }) => variables.done),
 * }));
 */
export function locallyStable<V = Record<string, Json>>(
  options: LocallyStableOptions<V>,
): Predicate {
  const check = new Arguments('locallyStable');
  check.options(options, ['variables', 'test', 'services', 'until', 'partial']);
  check.callback('test', options.test);
  const { partial = false } = options;
  check.expect(typeof partial === 'boolean', 'partial to be true or false', partial);
  if (options.until !== undefined) check.options(options.until);
  return make({
    kind: 'locally-stable',
    variables: names(check, 'variables', options.variables),
    services: servicesOf(check, options),
    until:
      options.until && (copyJson(options.until, 'locallyStable: until') as Record<string, Json>),
    partial,
    test: options.test as (states: InstanceState[]) => boolean,
  });
}

/**
 * What `drained()` waits for, as a part for `allOf` and `anyOf`.
 *
 * @example
 * await coordinator.detect(anyOf(terminated(), solutionFound));
 */
export function terminated(options: ServicesOption = {}): Predicate {
  const check = new Arguments('terminated');
  check.options(options, ['services']);
  return make({ kind: 'terminated', services: servicesOf(check, options) });
}

/**
 * Every agent's clock is past `time`, and so is the stamp of every message still to be handled.
 * `clock` names the variable; the default is "clock".
 *
 * @example
 * await coordinator.detect(virtualTimePast(100));
 */
export function virtualTimePast(
  time: number,
  options: ServicesOption & { clock?: string | undefined } = {},
): Predicate {
  const check = new Arguments('virtualTimePast');
  check.expect(Number.isFinite(time), 'time to be a finite number', time);
  check.options(options, ['services', 'clock']);
  check.optional('text', options, 'clock');
  const clock = options.clock ?? 'clock';
  return make({ kind: 'virtual-time', past: time, clock, services: servicesOf(check, options) });
}

/**
 * Any predicate that stays true once it is, over variables and messages in transit. It is tested on
 * snapshots in which nothing is missing. `detect` also takes the bare function.
 *
 * @example
 * await coordinator.detect(stable(({ instances, inTransit }) =>
 *   instances.filter(({ variables }) => variables.token).length + inTransit.length <= 1));
 */
export function stable(
  test: (snapshot: Snapshot) => boolean,
  options: SnapshotSettings = {},
): Predicate {
  const check = new Arguments('stable');
  check.callback('test', test);
  check.options(options, SNAPSHOT_OPTIONS);
  return make({ kind: 'stable', test, settings: checkSnapshotSettings(check, options) });
}

function combine(kind: 'all' | 'any', parts: Predicate[]): Predicate {
  const check = new Arguments(`${kind}Of`);
  check.expect(parts.length > 0, 'at least one predicate', parts);
  for (const part of parts) {
    check.expect(isPredicate(part), 'predicates from helpers such as locallyStable()', part);
  }
  return make({ kind, parts });
}

/**
 * True once each part has been.
 *
 * @example
 * await coordinator.detect(allOf(terminated(), virtualTimePast(100)));
 */
export function allOf(...parts: Predicate[]): Predicate {
  return combine('all', parts);
}

/**
 * True once any part is, even while the others keep changing.
 *
 * @example
 * await coordinator.detect(anyOf(terminated(), virtualTimePast(100)));
 */
export function anyOf(...parts: Predicate[]): Predicate {
  return combine('any', parts);
}

import { holds } from '../detection/predicates/judges.js';
import type { Snapshot } from '../protocol/snapshot.js';
import type { ServiceHandled } from '../slicing/snapshot-run.js';
import { systemClock } from '../transport/system-clock.js';
import type { Cancel } from '../util/clock.js';

export interface Outcomes {
  /** Gets each snapshot in which nothing is missing, with what `test` says of it. */
  judged(snapshot: Snapshot, result: boolean): void;
  /** A snapshot could not be used, for these reasons. */
  unknown(reasons: string[]): void;
  /** `test` threw. The repeating goes on until it is cancelled. */
  failed(error: Error): void;
}

function reasonsOf({ missing }: Snapshot): string[] {
  return missing.map(({ kind, name, reason }) => `${kind} "${name}" is missing: ${reason}`);
}

/** Tests one snapshot after another. */
export function repeatSnapshots(
  take: (signal: AbortSignal) => Promise<Snapshot>,
  test: (snapshot: Snapshot) => boolean,
  pauseMs: (round: number) => number,
  listener: Outcomes,
): Cancel {
  const stopping = new AbortController();
  let cancelPause: Cancel | undefined;
  const round = async (): Promise<void> => {
    const snapshot = await take(stopping.signal).catch((error: Error) => error);
    if (stopping.signal.aborted) return;
    if (snapshot instanceof Error) listener.unknown([snapshot.message]);
    else if (snapshot.missing.length > 0) listener.unknown(reasonsOf(snapshot));
    else listener.judged(snapshot, holds(test, snapshot));
  };
  const start = (number: number): void =>
    void round()
      .catch((error) => listener.failed(error))
      .then(() => {
        if (!stopping.signal.aborted)
          cancelPause = systemClock.after(pauseMs(number), () => start(number + 1));
      });
  start(0);
  return () => {
    stopping.abort();
    cancelPause?.();
  };
}

const UNSTAMPED_NAMES_MAX = 5;

/** A message with no stamp could be for any time at all. */
function unstampedIn({ inTransit }: Snapshot, handled: readonly ServiceHandled[]): string[] {
  const reasons = [
    ...inTransit
      .filter(({ time }) => time === undefined)
      .map(
        ({ kind, name, channel }) =>
          `a ${kind} (${name}) is in transit on channel "${channel}" with no time`,
      ),
    ...handled
      .filter(({ unstamped }) => unstamped !== undefined)
      .map(({ service, unstamped }) => `${service} has ${unstamped} being handled with no time`),
  ];
  return [...new Set(reasons)].slice(0, UNSTAMPED_NAMES_MAX);
}

/** The earliest time of any clock, or of any message that is in transit or being handled. */
export function virtualTimeOf(
  snapshot: Snapshot,
  clock: string,
  handled: readonly ServiceHandled[] = [],
): number {
  if (snapshot.missing.length > 0) throw new Error(reasonsOf(snapshot).join('; '));
  const clocks = snapshot.instances.flatMap(({ variables }) => {
    const value = variables[clock];
    return typeof value === 'number' ? value : [];
  });
  if (clocks.length === 0) throw new Error(`expected an agent with a numeric variable "${clock}"`);
  const unstamped = unstampedIn(snapshot, handled);
  if (unstamped.length > 0) throw new Error(`virtual time is unknown: ${unstamped.join('; ')}`);
  const stamps = [
    ...snapshot.inTransit.flatMap(({ time }) => time ?? []),
    ...handled.flatMap(({ least }) => least ?? []),
  ];
  return clocks.concat(stamps).reduce((least, time) => Math.min(least, time));
}

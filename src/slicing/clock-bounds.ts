import type { Interval } from '../protocol/recording.js';

/** A wave left at `askedAt`, found the agent's clock at `at`, and was back by `heardAt`. */
export interface RoundTrip {
  askedAt: number;
  at: number;
  heardAt: number;
}

/**
 * When, on the initiator's clock, an agent's clock showed `at`. Each round trip bounds it, the more
 * loosely the further off it is. Neither end runs backwards as `at` rises.
 */
export function boundsOf(at: number, trips: readonly RoundTrip[], driftPpm: number): Interval {
  let [earliest, latest] = [-Infinity, Infinity];
  for (const trip of trips) {
    const elapsed = at - trip.at;
    const slack = (Math.abs(elapsed) * driftPpm) / 1e6;
    earliest = Math.max(earliest, trip.askedAt + elapsed - slack);
    latest = Math.min(latest, trip.heardAt + elapsed + slack);
  }
  return [earliest, latest];
}

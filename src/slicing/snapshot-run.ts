import type { Handled } from '../protocol/slices.js';
import type { Snapshot, SnapshotSettings } from '../protocol/snapshot.js';
import { instanceAt } from './slice.js';
import type { SliceWaves } from './slice-waves.js';
import { describeGaps, describeInTransit, type SolveOptions, solve } from './solve.js';

/** What one agent was handling while a snapshot was taken. Virtual time needs it besides the snapshot. */
export type ServiceHandled = Handled & { service: string };

export const DELIVERY_MS = 2000;
/** In the second wave an agent lets its sends land, and lists its queues. */
export const LISTING_MS = 1000;
/** An agent stops recording by itself this long after it should have been told to. */
export const RECORDING_SLACK_MS = 30_000;
const ATTEMPTS_MAX = 3;

/** Takes one snapshot in three waves, or two. It tries again if every gap is likely to pass. */
export function runSnapshot(
  settings: SnapshotSettings & Pick<SolveOptions, 'version'>,
  begin: () => SliceWaves,
  done: (snapshot: Snapshot, handled: ServiceHandled[]) => void,
): void {
  const { timeoutMs = DELIVERY_MS } = settings;
  const statesOnly = settings.phases === 2;

  const attempt = (number: number, phases: 2 | 3): void => {
    const waves = begin();
    const finish = (): void => {
      const { slices, absent } = waves;
      const solution = solve(slices, { ...settings, phases });
      const gaps = solution.gaps.filter((gap) => !statesOnly || gap.about === 'states');
      const passing = gaps.length > 0 && absent.length === 0 && gaps.every((gap) => gap.passing);
      if (solution.needsThirdWave) attempt(number, 3);
      else if (passing && number < ATTEMPTS_MAX) attempt(number + 1, phases);
      else {
        const inTransit = statesOnly ? [] : solution.inTransit;
        const snapshot: Snapshot = {
          format: 1,
          takenAt: new Date(waves.clock.wall()).toISOString(),
          instances: slices.map((slice, agent) => instanceAt(slice, solution.cut[agent] as number)),
          inTransit: inTransit.map((message) => describeInTransit(slices, message)),
          missing: absent.concat(describeGaps(gaps)),
          ...(statesOnly && { statesOnly }),
        };
        const handled = slices.map(({ service, handled }) => ({ service, ...handled }));
        done(snapshot, handled);
      }
    };
    waves.send({ phase: 'start', limitMs: RECORDING_SLACK_MS + timeoutMs }, 0, () =>
      waves.send({ phase: 'cut', last: phases === 2 }, LISTING_MS, () =>
        phases === 2 ? finish() : waves.stop(timeoutMs, 0, finish),
      ),
    );
  };
  attempt(1, settings.phases ?? 3);
}

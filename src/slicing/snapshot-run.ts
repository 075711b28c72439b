import type { Handled } from '../protocol/slices.js';
import type { Snapshot, SnapshotSettings } from '../protocol/snapshot.js';
import type { Clock } from '../util/clock.js';
import { variablesAt } from './slice.js';
import type { SliceWaves } from './slice-waves.js';
import {
  describeDoubts,
  describeInTransit,
  expectedAfter,
  type SolveOptions,
  solve,
} from './solve.js';

/** What one agent was handling while a snapshot was taken. Virtual time needs it besides the snapshot. */
export type ServiceHandled = Handled & { service: string };

export const DELIVERY_MS = 2000;
/** In the second wave an agent lets its sends land, and lists its queues. */
export const LISTING_MS = 1000;
/** An agent stops recording by itself this long after it should have been told to. */
export const RECORDING_SLACK_MS = 30_000;
const ATTEMPTS_MAX = 3;

/** Takes one snapshot in three waves, or two. Tries again where what is missing may pass. */
export function runSnapshot(
  settings: SnapshotSettings & Pick<SolveOptions, 'version'>,
  clock: Clock,
  begin: () => SliceWaves,
  done: (snapshot: Snapshot, handled: ServiceHandled[]) => void,
): void {
  const { timeoutMs = DELIVERY_MS } = settings;
  const statesOnly = settings.phases === 2;

  const attempt = (number: number, phases: 2 | 3): void => {
    const waves = begin();
    const finish = (): void => {
      const { slices, absent } = waves;
      const {
        cut,
        inTransit,
        doubts: all,
        needsThirdWave,
      } = solve(slices, { ...settings, phases });
      const doubts = all.filter((doubt) => !statesOnly || doubt.about === 'states');
      const passing =
        doubts.length > 0 && absent.length === 0 && doubts.every((doubt) => doubt.passing);
      if (needsThirdWave) attempt(number, 3);
      else if (passing && number < ATTEMPTS_MAX) attempt(number + 1, phases);
      else {
        done(
          {
            format: 1,
            takenAt: new Date(clock.wall()).toISOString(),
            instances: slices.map((slice, agent) => ({
              service: slice.service,
              instance: slice.instance,
              variables: variablesAt(slice, cut[agent] as number),
            })),
            inTransit: statesOnly
              ? []
              : inTransit.map((message) => describeInTransit(slices, message)),
            missing: absent.concat(describeDoubts(doubts)),
            ...(statesOnly && { statesOnly }),
          },
          slices.map(({ service, handled }) => ({ service, ...handled })),
        );
      }
    };
    waves.send({ phase: 'start', limitMs: RECORDING_SLACK_MS + timeoutMs }, 0, () =>
      waves.send({ phase: 'cut', last: phases === 2 }, LISTING_MS, () => {
        if (phases === 2) return finish();
        waves.send(
          { phase: 'stop', expected: expectedAfter(waves.slices), timeoutMs },
          timeoutMs,
          finish,
        );
      }),
    );
  };
  attempt(1, settings.phases ?? 3);
}

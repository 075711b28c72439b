import type { Clock } from '../../util/clock.js';
import { groupBy } from '../../util/collections.js';
import type { Reached } from '../readers/reach.js';
import { probe } from './probe.js';

/**
 * Has adapters ask their servers again, inside the second wave. A wait that comes through clean had the
 * same holders before the first wave and after it. One that cannot be verified loses its edge.
 */
export async function verifyLocks({ resources }: Reached, clock: Clock): Promise<void> {
  const checks = [...groupBy(resources, (resource) => resource.verify)].map(
    ([verify, locks]) =>
      verify &&
      probe(clock, verify).catch(() => {
        for (const lock of locks) for (const { wait } of lock.waiters) wait.link(undefined);
      }),
  );
  await Promise.all(checks);
}

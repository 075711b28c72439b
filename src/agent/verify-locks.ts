import type { Clock } from '../util/clock.js';
import { groupBy } from '../util/collections.js';
import { outsideTasks } from './context.js';
import type { Reached } from './ledger/reach.js';

const VERIFY_MS = 400;

/**
 * Has adapters ask their servers again, inside the second wave. A wait that comes through clean had the
 * same holders before the first wave and after it. One that cannot be verified loses its edge.
 */
export async function verifyLocks({ resources }: Reached, clock: Clock): Promise<void> {
  const checks = [...groupBy(resources, (resource) => resource.verify)].map(
    async ([verify, locks]) => {
      if (!verify) return;
      const verified = await new Promise<boolean>((resolve) => {
        const cancel = clock.after(VERIFY_MS, () => resolve(false));
        outsideTasks(async () => verify())
          .then(
            () => true,
            () => false,
          )
          .then(resolve)
          .finally(cancel);
      });
      if (!verified)
        for (const lock of locks) for (const wait of [...lock.waiters]) wait.link(undefined);
    },
  );
  await Promise.all(checks);
}

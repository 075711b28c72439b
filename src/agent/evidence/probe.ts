import type { Clock } from '../../util/clock.js';
import { asControl } from '../tracking/context.js';

/** Leaves a wave the rest of its second. */
const PROBE_MS = 400;

/** Has an adapter ask its server, outside any task. Rejects if the answer is late. */
export function probe<T>(clock: Clock, ask: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(PROBE_MS, () => reject(new Error(`no answer in ${PROBE_MS} ms`)));
    asControl(async () => ask())
      .then(resolve, reject)
      .finally(cancel);
  });
}

import type { AdapterKit } from '../../src/index.js';

/** Calls the application's `time`. If that fails in any way, the message just has no time. */
export function readTime<M>(
  kit: AdapterKit,
  adapter: string,
  time: (message: M) => number | undefined,
  message: M,
): number | undefined {
  try {
    const value: unknown = time(message);
    if (value === undefined || Number.isFinite(value)) return value as number | undefined;
    // The rejection of an async function must not reach the application either.
    if (value instanceof Promise) value.catch(() => undefined);
    kit.warn(`the ${adapter} adapter's time() gave no finite number, so a message has no time.`);
  } catch {
    kit.warn(`the ${adapter} adapter's time() threw, so a message has no time.`);
  }
  return undefined;
}

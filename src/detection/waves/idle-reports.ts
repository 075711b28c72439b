import type { WaitsReading } from '../../protocol/entries.js';
import type { Report } from '../../protocol/messages.js';

/** Whether the reading adds nothing to a wait graph. */
export function saysNothing(waits: WaitsReading): boolean {
  const { tasks, resources, claims, callers, unfinished } = waits;
  return (
    !unfinished && tasks.length + resources.length + claims.length + (callers?.length ?? 0) === 0
  );
}

/** Whether two empty reports of one agent are interchangeable. */
export function sameSettings({ waits: a }: Report, { waits: b }: Report): boolean {
  return (
    a?.suspectAfterMs === b?.suspectAfterMs &&
    a?.stallAfterMs === b?.stallAfterMs &&
    a?.break === b?.break &&
    a?.final === b?.final &&
    a?.nominations?.traces === b?.nominations?.traces &&
    a?.nominations?.metrics === b?.nominations?.metrics
  );
}

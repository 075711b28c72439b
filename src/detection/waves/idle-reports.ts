import type { WaitsReading } from '../../protocol/entries.js';
import type { Report } from '../../protocol/messages.js';

/** It has no part in any wait graph. */
export function saysNothing(waits: WaitsReading): boolean {
  const { tasks, resources, claims, callers, unfinished } = waits;
  return (
    !unfinished && tasks.length + resources.length + claims.length + (callers?.length ?? 0) === 0
  );
}

/** For two reports of one agent that say nothing: whether either can stand for the other. */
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

import { storage } from './context.js';
import { markRaces } from './race.js';

const exitChecks = new Set<() => void>();

function beforeExit(): void {
  for (const check of exitChecks) check();
}

/** Installs what agents share in a process. Returns the undo; the last agent to close removes it all. */
export function hookProcess(checkAtExit: () => void): () => void {
  if (exitChecks.size === 0) process.on('beforeExit', beforeExit);
  exitChecks.add(checkAtExit);
  const unmarkRaces = markRaces();
  return () => {
    unmarkRaces();
    exitChecks.delete(checkAtExit);
    if (exitChecks.size > 0) return;
    process.off('beforeExit', beforeExit);
    storage.disable();
  };
}

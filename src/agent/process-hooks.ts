import { markRaces } from './evidence/race.js';
import { storage } from './tracking/context.js';

export interface ExitHooks {
  beforeExit(): void;
  exit(): void;
}

const hooked = new Set<ExitHooks>();

function beforeExit(): void {
  for (const hooks of hooked) hooks.beforeExit();
}

function exit(): void {
  for (const hooks of hooked) hooks.exit();
}

/** Installs what agents share in a process. Returns the undo; the last agent to close removes it all. */
export function hookProcess(hooks: ExitHooks): () => void {
  if (hooked.size === 0) process.on('beforeExit', beforeExit).on('exit', exit);
  hooked.add(hooks);
  const unmarkRaces = markRaces();
  return () => {
    unmarkRaces();
    hooked.delete(hooks);
    if (hooked.size > 0) return;
    process.off('beforeExit', beforeExit).off('exit', exit);
    storage.disable();
  };
}

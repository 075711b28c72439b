/** What the adapters declare, as the build wrote it down, so that the hook need not load them. */

import type { HookEntry, Registration } from '../../adapters/toolkit/define.js';

export type Library = HookEntry & { name: string; adapter: Registration };

export const ADAPTERS: readonly Registration[] = require('./adapters.json');

export const LIBRARIES: readonly Library[] = ADAPTERS.flatMap((adapter) =>
  (adapter.hook ?? []).map((entry) => ({ name: adapter.name, ...entry, adapter })),
);

import { isMainThread } from 'node:worker_threads';
import { createAgent } from '../agent/agent.js';
import { agentStarting } from '../agent/settings.js';
import { printWarning } from '../report/emit.js';
import { Instrumenter } from './instrumenter.js';
import { ADAPTERS, LIBRARIES } from './manifest.js';
import { hookModules } from './module-hooks.js';
import { readHookSettings } from './settings.js';

export function start(): void {
  // A worker has the settings of its main thread, which has already warned about them.
  const settings = readHookSettings(isMainThread ? printWarning : () => undefined);
  if (!settings) return;
  const { options, excluded, idHeader } = settings;
  const instrumenter = new Instrumenter(createAgent(options), idHeader);
  // An application with an agent of its own has chosen its names, listeners and adapters.
  agentStarting.subscribe(() => instrumenter.stop());
  for (const adapter of ADAPTERS) {
    if (!adapter.hook && !excluded.has(adapter.name)) instrumenter.instrumentProcess(adapter);
  }
  hookModules(
    LIBRARIES.filter(({ name, adapter }) => !excluded.has(name) && !excluded.has(adapter.name)),
    instrumenter,
  );
}

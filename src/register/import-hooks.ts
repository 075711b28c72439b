/**
 * Sends imports through import-in-the-middle's loader, as an instance of our own: registering the
 * shared one again would print a warning, and replace OpenTelemetry's list of modules with ours.
 */

import Module, { type LoadFnOutput, type ResolveFnOutput } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isFile, unmarked } from './urls.js';

// The types of Node 20, which we compile against, have no synchronous hooks.
type SyncHook<Output> = (
  target: string,
  context: object,
  next: (target: string, context: object) => Output,
) => Output;

interface SyncHooks {
  resolve: SyncHook<ResolveFnOutput>;
  load: SyncHook<LoadFnOutput>;
}

interface SyncLoader {
  resolveSync: SyncHooks['resolve'];
  loadSync: SyncHooks['load'];
}

const { registerHooks } = Module as { registerHooks?: (hooks: SyncHooks) => unknown };

/** Some versions have `registerHooks`, but fail on a CommonJS file that is imported through it. */
function syncHooksWork(): boolean {
  // The loader is an ES module, and we cannot wait for it.
  if (!process.features.require_module) return false;
  const { supportsSyncHooks } = require('import-in-the-middle/supports-sync-hooks.mjs') as {
    supportsSyncHooks(): boolean;
  };
  return supportsSyncHooks();
}

function createSyncHooks(files: readonly string[]): SyncHooks {
  const { createHook } = require('import-in-the-middle/create-hook.mjs') as {
    createHook(meta: { url: string }): SyncLoader;
  };
  const url = pathToFileURL(require.resolve('import-in-the-middle/hook.mjs')).href;
  const loader = createHook({ url });
  return {
    resolve(specifier, context, next): ResolveFnOutput {
      const resolved = next(specifier, context);
      if (!isFile(resolved.url, files)) return resolved;
      return loader.resolveSync(specifier, context, (...args) => unmarked(next(...args)));
    },
    load: loader.loadSync,
  };
}

/** Makes imports of `files`, and no others, reach the listeners of import-in-the-middle. */
export function registerImportHooks(files: readonly string[]): void {
  if (registerHooks && syncHooksWork()) registerHooks(createSyncHooks(files));
  else Module.register(pathToFileURL(join(__dirname, 'loader.mjs')), { data: files });
}

/**
 * Runs in Node's thread for loader hooks, on versions whose synchronous hooks do not work.
 * It does the same as those in `import-hooks.ts`, with promises.
 */

import { createRequire, type LoadHook, type ResolveHook } from 'node:module';
import { pathToFileURL } from 'node:url';
import { isFile, unmarked } from './urls.js';

interface Loader {
  resolve: ResolveHook;
  load: LoadHook;
}

const url = pathToFileURL(createRequire(import.meta.url).resolve('import-in-the-middle/hook.mjs'));
const { createHook } = await import(new URL('create-hook.mjs', url).href);
const loader: Loader = createHook({ url: url.href });
let files: readonly string[] = [];

export function initialize(data: readonly string[]): void {
  files = data;
}

export const resolve: ResolveHook = async (specifier, context, next) => {
  const resolved = await next(specifier, context);
  if (!isFile(resolved.url, files)) return resolved;
  return loader.resolve(specifier, context, async (...args) => unmarked(await next(...args)));
};

export const load: LoadHook = loader.load;

/**
 * Runs in Node's thread for loader hooks. It is import-in-the-middle's loader, as an instance of our
 * own: registering the shared one again would print a warning, and replace OpenTelemetry's list of
 * modules with ours.
 */

import { createRequire, type LoadHook, type ResolveHook } from 'node:module';
import { pathToFileURL } from 'node:url';
import { isFile } from './urls.js';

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
  return loader.resolve(specifier, context, async (...args) => {
    const result = await next(...args);
    // An earlier loader may belong to another copy of the package, which would never call our hook.
    return { ...result, url: result.url.replace(/\?iitm=true$/, '') };
  });
};

export const load: LoadHook = loader.load;

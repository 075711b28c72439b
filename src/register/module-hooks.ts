import { sep } from 'node:path';
import { addHook } from 'import-in-the-middle';
import { Hook } from 'require-in-the-middle';
import { printWarning } from '../report/emit.js';
import { messageOf } from '../util/errors.js';
import type { AnyFunction } from '../util/patch.js';
import { registerImportHooks } from './import-hooks.js';
import type { Instrumenter } from './instrumenter.js';
import type { Library } from './manifest.js';
import { isFile } from './urls.js';

type Exports = Record<string, unknown>;

/** Changes the object in place where it can, since modules that import each other already hold it. */
function withExport(exports: Exports, key: string, value: unknown): Exports {
  if (Reflect.set(exports, key, value) && exports[key] === value) return exports;
  return Object.create(Object.getPrototypeOf(exports), {
    ...Object.getOwnPropertyDescriptors(exports),
    [key]: { value, enumerable: true, configurable: true, writable: true },
  });
}

function replaceExports(library: Library, instrumenter: Instrumenter, exports: unknown): unknown {
  try {
    if (typeof exports === 'function') return instrumenter.replace(library, exports as AnyFunction);
    let result = exports as Exports;
    for (const key of library.exports ?? ['default']) {
      const original = result[key];
      if (typeof original !== 'function') continue;
      const replacement = instrumenter.replace(library, original as AnyFunction);
      if (replacement !== original) result = withExport(result, key, replacement);
    }
    return result;
  } catch (error) {
    printWarning(`${library.name} is not watched (${messageOf(error)}).`);
    return exports;
  }
}

function packageOf(file: string): string {
  return file.split('/', file.startsWith('@') ? 2 : 1).join('/');
}

/** Hooks the files that `libraries` name, and no others. */
export function hookModules(libraries: readonly Library[], instrumenter: Instrumenter): void {
  const packages = libraries.flatMap(({ required }) => required.map(packageOf));
  new Hook([...new Set(packages)], { internals: true }, (exports, name) => {
    const file = name.replaceAll(sep, '/');
    const library = libraries.find(({ required }) => required.includes(file));
    return library ? (replaceExports(library, instrumenter, exports) as typeof exports) : exports;
  });

  const files = libraries.flatMap(({ imported = [] }) => imported);
  if (files.length === 0) return;
  addHook((url, namespace) => {
    const library = libraries.find(({ imported = [] }) => isFile(url, imported));
    if (!library) return;
    replaceExports(library, instrumenter, namespace);
    // The default export of a CommonJS file is its whole `module.exports`.
    if (typeof namespace.default === 'object' && namespace.default !== null) {
      namespace.default = replaceExports(library, instrumenter, namespace.default);
    }
  });
  registerImportHooks(files);
}

import { readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

/** Each specifier that the package at `root` exports, with the path of its declaration file. */
export function entryPoints(root) {
  const { name, exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const found = new Map();
  const isPattern = ([key]) => key.includes('*');
  // A key that is spelled out wins over a pattern.
  for (const entry of Object.entries(exports).sort((a, b) => isPattern(b) - isPattern(a))) {
    const [key, target] = entry;
    const file = target?.default ?? target;
    const specifier = name + key.slice(1);
    if (!file?.endsWith('.js')) found.delete(specifier);
    else {
      const types = join(root, file.replace(/\.js$/, '.d.ts'));
      if (!isPattern(entry)) found.set(specifier, types);
      else {
        for (const each of readdirSync(dirname(types)).filter((f) => f.endsWith('.d.ts')))
          found.set(specifier.replace('*', basename(each, '.d.ts')), join(dirname(types), each));
      }
    }
  }
  return [...found].sort(([a], [b]) => (a < b ? -1 : 1));
}

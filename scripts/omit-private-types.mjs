// Keeps the declaration files that no entry point leads to out of the package. Nobody can import
// them, and each would take a block of the user's disk.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { entryPoints } from './entry-points.mjs';

const root = fileURLToPath(new URL('..', import.meta.url));
const dist = join(root, 'dist');

const reached = new Set(entryPoints(root).map(([, file]) => file));
for (const file of reached) {
  // The examples in comments have imports too.
  const code = readFileSync(file, 'utf8').matchAll(/^(?!\s*\/?\*).*$/gm);
  for (const [line] of code) {
    for (const [, path, m] of line.matchAll(/(?:from |import[ (])['"](\.[^'"]+)\.(m?)js['"]/g))
      reached.add(join(dirname(file), `${path}.d.${m}ts`));
  }
}

const omitted = readdirSync(dist, { recursive: true })
  .filter((file) => /\.d\.m?ts$/.test(file) && !reached.has(join(dist, file)))
  .map((file) => `/${file.replaceAll(sep, '/')}\n`);
writeFileSync(join(dist, '.npmignore'), omitted.join(''));

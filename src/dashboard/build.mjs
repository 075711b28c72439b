// Bundles the dashboard into dist/, so that the package needs none of its libraries at run time.
import { copyFile, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

// Dagre's own bundle contains graphlib.
const BUNDLED = ['preact', '@dagrejs/dagre', '@dagrejs/graphlib'];

const here = fileURLToPath(new URL('.', import.meta.url));
const root = join(here, '..', '..');
const outdir = join(root, 'dist', 'src', 'dashboard');
const notices = await Promise.all(
  BUNDLED.map(async (name) => {
    const licence = await readFile(join(root, 'node_modules', name, 'LICENSE'), 'utf8');
    return `/*! ${name}\n\n${licence}*/`;
  }),
);

await build({
  entryPoints: ['main.tsx', 'style.css'].map((name) => ({
    in: join(here, name),
    out: 'dashboard',
  })),
  outdir,
  bundle: true,
  minify: true,
  target: 'es2023',
  footer: { js: notices.join('\n') },
});
for (const name of ['index.html', 'icon.svg']) await copyFile(join(here, name), join(outdir, name));

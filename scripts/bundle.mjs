// Bundles the dashboard, the command line's OpenTelemetry SDK and valibot into dist/, so that the
// package needs none of them installed. The libraries' licences go into one file beside them.
import { copyFile, mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { posix, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const LICENCES = 'dist/THIRD-PARTY-LICENSES.txt';
const VALIBOT = 'vendor/valibot';
const banner = {
  js: `/*! The licences of the bundled libraries are in stillpoint/${LICENCES}. */`,
};
const shared = { bundle: true, minify: true, metafile: true, target: 'es2023' };

/** Our own modules have state, so the bundle must use the copies that the rest of dist/ uses. */
const keepOursOut = {
  name: 'keep-ours-out',
  setup({ onResolve }) {
    onResolve({ filter: /^\./ }, ({ path, importer, kind }) =>
      kind !== 'entry-point' && importer.endsWith('otlp-sdk.ts') ? { path, external: true } : null,
    );
  },
};

async function licenceOf(folder) {
  const { name, version } = JSON.parse(await readFile(`${folder}/package.json`, 'utf8'));
  const files = (await readdir(folder)).filter((file) => /^(licen[cs]e|notice)/i.test(file));
  if (files.length === 0) throw new Error(`${name} is bundled, but has no licence file`);
  const texts = await Promise.all(files.map((file) => readFile(`${folder}/${file}`, 'utf8')));
  return { library: `${name} ${version}`, text: texts.join('\n').trim() };
}

/** Gives each text once, under the names of all the libraries that have it. */
async function licencesOf(folders) {
  const byText = new Map();
  for (const { library, text } of await Promise.all(folders.map(licenceOf)))
    byText.set(text, new Set(byText.get(text)).add(library));
  return [...byText]
    .map(([text, libraries]) => `${[...libraries].join('\n')}\n\n${text}\n`)
    .join(`\n${'-'.repeat(80)}\n\n`);
}

// Dagre's own bundle contains graphlib, where esbuild cannot see it.
const GRAPHLIB = 'node_modules/@dagrejs/graphlib';
const foldersOf = ({ metafile }) =>
  Object.keys(metafile.inputs).flatMap(
    (file) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? [],
  );

const [dashboard, sdk, valibot] = await Promise.all([
  build({
    ...shared,
    entryPoints: ['main.tsx', 'style.css'].map((name) => ({
      in: `src/dashboard/${name}`,
      out: 'dashboard',
    })),
    outdir: 'dist/src/dashboard',
    write: false,
  }),
  build({
    ...shared,
    entryPoints: ['src/cli/otlp-sdk.ts'],
    outdir: 'dist/src/cli',
    platform: 'node',
    mainFields: ['module', 'main'],
    plugins: [keepOursOut],
    banner,
  }),
  // Valibot's package holds several copies of its code and types, and would be a third of the install.
  build({
    ...shared,
    entryPoints: ['valibot'],
    outfile: `dist/${VALIBOT}.js`,
    platform: 'node',
    banner,
  }),
]);

const dashboardFolders = [...new Set([...foldersOf(dashboard), GRAPHLIB])].sort();
// The dashboard's script is served to browsers by itself, so it carries its licences with it.
const footer = `/*!\n${await licencesOf(dashboardFolders)}*/\n`;
await mkdir('dist/src/dashboard', { recursive: true });
for (const { path, text } of dashboard.outputFiles)
  await writeFile(path, path.endsWith('.js') ? text + footer : text);
for (const name of ['index.html', 'icon.svg'])
  await copyFile(`src/dashboard/${name}`, `dist/src/dashboard/${name}`);

await copyFile('node_modules/valibot/dist/index.d.cts', `dist/${VALIBOT}.d.ts`);
for (const file of await readdir('dist', { recursive: true })) {
  if (!/^(src|adapters)\b.*\.(js|d\.ts)$/.test(file)) continue;
  const code = await readFile(`dist/${file}`, 'utf8');
  const path = posix.relative(posix.dirname(file.replaceAll(sep, '/')), `${VALIBOT}.js`);
  const redirected = code.replace(/(?<=(?:require\(|import\(|from )['"])valibot(?=['"])/g, path);
  if (redirected !== code) await writeFile(`dist/${file}`, redirected);
}

const folders = new Set([...dashboardFolders, ...foldersOf(sdk), ...foldersOf(valibot)]);
await writeFile(LICENCES, await licencesOf([...folders].sort()));

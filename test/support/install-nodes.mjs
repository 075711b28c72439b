// Installs the other supported Node versions under .scratch/nodes, for tests and benchmarks.
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';

const folder = '.scratch/nodes';
const own = Number.parseInt(process.versions.node, 10);
const binary = `node-${process.platform}-${process.arch}`;
const majors = [20, 22, 24, 26].filter((major) => major !== own);
const dependencies = Object.fromEntries(
  majors.map((major) => [`node${major}`, `npm:${binary}@${major}`]),
);

mkdirSync(folder, { recursive: true });
writeFileSync(`${folder}/package.json`, JSON.stringify({ private: true, dependencies }));
execFileSync('npm', ['install', '--no-bin-links', '--ignore-scripts'], {
  cwd: folder,
  stdio: 'inherit',
});

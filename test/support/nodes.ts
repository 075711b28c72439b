import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { SLOW } from './slow.js';

const REQUIRED = [20, 22, 24, 26];
const INSTALLED = fileURLToPath(new URL('../../.scratch/nodes/node_modules', import.meta.url));

function otherBinaries() {
  if (process.env.TEST_NODES) return process.env.TEST_NODES.split(delimiter).filter(Boolean);
  if (!existsSync(INSTALLED)) return [];
  return readdirSync(INSTALLED)
    .filter((name) => name.startsWith('node'))
    .map((name) => join(INSTALLED, name, 'bin', 'node'))
    .filter(existsSync);
}

function findNodes() {
  const byMajor = new Map<number, string>();
  for (const path of [process.execPath, ...otherBinaries()]) {
    const version = execFileSync(path, ['--version'], { encoding: 'utf8' });
    const major = Number.parseInt(version.slice(1), 10);
    if (!byMajor.has(major)) byMajor.set(major, path);
  }
  const missing = REQUIRED.filter((major) => !byMajor.has(major));
  if (missing.length > 0 && process.env.CI === 'true') {
    throw new Error(`It needs Node ${missing.join(' and ')}: list the binaries in TEST_NODES.`);
  }
  return [...byMajor].map(([major, path]) => ({ major, path }));
}

/** The running Node. In the slow suite, one binary of each other major version at hand follows it. */
export const NODES = SLOW
  ? findNodes()
  : [{ major: Number.parseInt(process.versions.node, 10), path: process.execPath }];

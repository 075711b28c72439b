import { execFileSync, spawnSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
} from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The commit of the last release. */
export const RELEASE = '28a04fe';

/** The root of today's package. */
export const TODAY = fileURLToPath(new URL('../..', import.meta.url));

const SCRATCH = join(TODAY, '.scratch');
const CACHED = join(SCRATCH, `release-${RELEASE}`);

/** Why `releasedBuild` cannot work here, if it cannot. Give it to `describeUnless`. */
export function releaseMissing(): string | undefined {
  if (existsSync(CACHED)) return undefined;
  const { status } = spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: TODAY });
  if (status === 0) return undefined;
  return `It needs commit ${RELEASE}, the last release: clone with git, or run \`git fetch --unshallow\`.`;
}

/** The root of the last release, built with today's node_modules. The first call takes a while. */
export function releasedBuild(): string {
  if (existsSync(CACHED)) return CACHED;
  mkdirSync(SCRATCH, { recursive: true });
  // It is built elsewhere and then renamed, so that no test ever finds half a build.
  const draft = mkdtempSync(`${CACHED}-`);
  try {
    execFileSync('git', ['archive', '--output', join(draft, 'source.tar'), RELEASE], {
      cwd: TODAY,
    });
    execFileSync('tar', ['-xf', 'source.tar'], { cwd: draft });
    rmSync(join(draft, 'source.tar'));
    symlinkSync(realpathSync(join(TODAY, 'node_modules')), join(draft, 'node_modules'), 'junction');
    execFileSync('npm', ['run', 'build'], { cwd: draft, encoding: 'utf8' });
    renameSync(draft, CACHED);
  } catch (error) {
    // Another test may have finished the same build first.
    if (!existsSync(CACHED)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return CACHED;
}

/** Loads an entry point, such as `stillpoint/coordinator`, from the package at `root`. */
export function loadFrom<T>(root: string, specifier: string): T {
  return createRequire(join(root, 'package.json'))(specifier) as T;
}

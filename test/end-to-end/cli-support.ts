import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { onTestFinished } from 'vitest';
import { startProgram } from '../support/processes.js';

export const fixture = (name: string) => resolve('test/end-to-end/fixtures/cli', name);

export function startCli(args: string[], env = {}) {
  return startProgram('dist/src/cli/main.js', { args, env: { STILLPOINT_TOKEN: '', ...env } });
}

/** Runs the command line to its end. */
export async function cli(args: string[], { env = {}, input = '' as string | Buffer } = {}) {
  const program = startCli(args, env);
  program.child.stdin!.on('error', () => {}).end(input);
  const code = await program.exited;
  return { code, stdout: program.stdout, stderr: program.stderr };
}

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'stillpoint test '));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

import { fileURLToPath } from 'node:url';
import { startProgram } from '../support/processes.js';
import { lineOf } from '../support/stillpoint.js';

export const HOOK = ['--import', 'stillpoint/register'];

export const fixture = (name: string) =>
  fileURLToPath(new URL(`fixtures/register/${name}`, import.meta.url));

/** How a report names the line of a fixture that ends in `// <tag>`. */
export const place = (name: string, tag: string) => `${name}:${lineOf(fixture(name), tag)}`;

export function start(name: string, options: Parameters<typeof startProgram>[1] = {}) {
  return startProgram(fixture(name), { execArgv: HOOK, ...options });
}

export async function run(name: string, options: Parameters<typeof startProgram>[1] = {}) {
  const program = start(name, options);
  const code = await program.exited;
  return { code, stdout: program.stdout, stderr: program.stderr };
}

export const reports = (stderr: string) => stderr.match(/^Deadlock \(\w+\)/gm) ?? [];

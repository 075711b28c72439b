import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { sleep, startProgram, until } from '../support/processes.js';
import { lineOf } from '../support/stillpoint.js';
import { cli, fixture, scratchFolder, startCli } from './cli-support.js';

const file = fixture('program.cjs');
const command = (mode: string) => ['--', process.execPath, file, mode];
const reports = (text: string) => text.match(/^Deadlock \(confirmed\)/gm) ?? [];

test("a healthy command keeps its input, output and exit code, and the user's NODE_OPTIONS", async () => {
  const result = await cli(['run', ...command('healthy')], { input: 'hello' });
  expect(result).toEqual({ code: 7, stdout: 'hello', stderr: '' });
  const env = { NODE_OPTIONS: '--title=mine' };
  const titled = await cli(['run', process.execPath, '-p', 'process.title'], { env });
  expect(titled).toEqual({ code: 0, stdout: 'mine\n', stderr: '' });
});

test('a deadlock found at exit is reported once and fails, from a path with spaces', async () => {
  const folder = scratchFolder();
  for (const name of ['dist', 'package.json'])
    cpSync(name, join(folder, name), { recursive: true });
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
  const args = ['run', ...command('exits')];
  const program = startProgram(join(folder, 'dist/src/cli/main.js'), { args });
  expect(await program.exited).toBe(2);
  expect(reports(program.stderr)).toHaveLength(1);
  expect(program.stderr).toContain(`program.cjs:${lineOf(file, 'inner request')}`);
});

test('--json and --output give lines that show opens', async () => {
  const output = join(scratchFolder(), 'incidents.jsonl');
  const { stderr } = await cli(['run', '--json', '--output', output, ...command('exits')]);
  expect(JSON.parse(stderr)).toMatchObject({ kind: 'deadlock', verdict: 'confirmed' });
  expect(readFileSync(output, 'utf8')).toBe(stderr);
  expect(reports((await cli(['show', output])).stdout)).toHaveLength(1);
});

test('a hung command is ended, with a grandchild that ignores SIGTERM', async () => {
  // The grandchild shares the pipes, so this returns only once it has gone.
  const program = startCli(['run', '--end-after', '100ms', ...command('wraps')]);
  await until(() => program.child.stdout!.closed, 'the pipes to close', 20_000);
  expect(await program.exited).toBe(2);
  expect(reports(program.stderr)).toHaveLength(1);
  expect(program.stderr).toContain('ending the command');
});

test('--keep-running leaves it alone, and still fails', async () => {
  const program = startCli(['run', '--keep-running', '--end-after', '0', ...command('blocked')]);
  await until(() => reports(program.stderr).length);
  await sleep(500);
  program.child.stdin!.end();
  expect(await program.exited).toBe(2);
  expect(program.stderr).toContain('the command exited with 0');
});

test.each([
  ['SIGTERM', 9],
  ['SIGINT', 130],
] as const)('%s is passed on', async (signal, code) => {
  const program = startCli(['run', ...command('waits')]);
  await until(() => program.stdout.includes('ready'));
  program.child.kill(signal);
  expect(await program.exited).toBe(code);
});

test('a command that does not exist gives 127', async () => {
  const { code, stderr } = await cli(['run', '--', fixture('absent')]);
  expect([code, stderr]).toEqual([127, expect.stringMatching(/no such command\n$/)]);
});

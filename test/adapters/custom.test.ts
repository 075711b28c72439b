import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

function runExample(page: string) {
  const [, code] = /```js\n(.*?)```/s.exec(readFileSync(`docs/adapters/${page}`, 'utf8'))!;
  const args = ['--input-type=module', '--eval', code!];
  return promisify(execFile)(process.execPath, args, { timeout: 15_000 });
}

test('the home-made pool in the docs is broken out of its deadlock, and is whole afterwards', async () => {
  const { stdout } = await runExample('custom.md');
  expect(stdout).toBe('STILLPOINT_DEADLOCK suspected\nprinter\n');
});

test('the generic-pool example in the docs prints its deadlock', async () => {
  const { stderr } = await runExample('pools.md');
  expect(stderr).toMatch(/Deadlock \(confirmed\).*pool "browsers"/s);
});

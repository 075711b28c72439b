import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { freePort, startProgram, until } from '../support/processes.js';
import { lineOf } from '../support/stillpoint.js';

test("the README's service reports its deadlock, with the line", async () => {
  const file = '.scratch/readme.mjs';
  mkdirSync('.scratch', { recursive: true });
  writeFileSync(file, /```js\n(.*?)```/s.exec(readFileSync('README.md', 'utf8'))![1]!);
  const port = await freePort();
  const program = startProgram(file, { env: { PORT: String(port) } });

  const hangs = () =>
    fetch(`http://127.0.0.1:${port}/`, { signal: AbortSignal.timeout(300) }).catch(() => {});
  await until(async () => (await hangs()) ?? program.stderr.includes('waits for'));
  expect(program.stderr).toContain('Deadlock (confirmed) in shop');
  expect(program.stderr).toContain(`readme.mjs:${lineOf(file, 'takes the lock twice')}`);
});

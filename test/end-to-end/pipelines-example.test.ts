import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('the example of an integration test passes under `node --test`', async () => {
  const args = ['--test', '--test-reporter=tap', 'examples/drained.test.mjs'];
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 25_000 });
  expect(stdout).toMatch(/^# pass 1\n# fail 0$/m);
});

// The tests that run inside Vitest's own process can only meet another Node through another Vitest.
import { delimiter, dirname } from 'node:path';
import { expect, test } from 'vitest';
import { NODES } from '../support/nodes.js';
import { startProgram } from '../support/processes.js';
import { describeUnless } from '../support/servers.js';

const others = NODES.slice(1);
const FILES = ['test/unit/', 'test/adapters/', 'one-process-cases', 'harmless', 'cli-run'];
const missing = others.length > 0 ? undefined : 'It needs other Nodes: run `npm run nodes`.';

describeUnless(missing)('the agent and the adapters', () => {
  test.each(others)('pass their tests on Node $major', { timeout: 600_000 }, async ({ path }) => {
    const vitest = startProgram('node_modules/vitest/vitest.mjs', {
      execPath: path,
      args: ['run', '--maxWorkers=2', ...FILES],
      env: {
        PATH: dirname(path) + delimiter + process.env.PATH,
        TEST_SLOW: undefined,
      },
    });
    expect(await vitest.exited, vitest.stdout + vitest.stderr).toBe(0);
  });
});

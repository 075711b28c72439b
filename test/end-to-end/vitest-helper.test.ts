import { fileURLToPath } from 'node:url';
import { failOnDeadlock } from 'stillpoint/vitest';
import { expect, test } from 'vitest';
import { startProgram } from '../support/processes.js';
import { lineOf, startAgent } from '../support/stillpoint.js';

const path = (name: string) => fileURLToPath(new URL(name, import.meta.url));

test('a hung test fails with the report, and the next one passes', async () => {
  const program = startProgram(path('../../node_modules/vitest/vitest.mjs'), {
    args: ['run', '--reporter=json'],
    cwd: path('fixtures/vitest'),
  });
  expect(await program.exited).toBe(1);
  const [hung, healthy] = JSON.parse(program.stdout).testResults[0].assertionResults;
  expect(hung.failureMessages).toEqual([expect.stringContaining('Deadlock (confirmed)')]);
  const line = lineOf(path('fixtures/vitest/hung.fixture.mjs'), 'waits');
  expect(hung.failureMessages[0]).toContain(`hung.fixture.mjs:${line}`);
  expect(healthy.status).toBe('passed');
});

test('bad arguments are named', () => {
  expect(() => failOnDeadlock(undefined as any)).toThrow('expected an agent or a coordinator');
  expect(() => failOnDeadlock(startAgent().agent, { verdict: 'all' as any })).toThrow('verdict');
});

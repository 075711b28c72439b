// A poller starts each request inside the one before. What has ended must not pile up.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startProgram } from '../support/processes.js';

const OPERATIONS = Number(process.env.CHAINED_OPERATIONS ?? 5000);
/** Compiled code and caches take this much, however long the chain. */
const WARMING_BYTES = 1_000_000;
const BYTES_EACH = 20;

test.each([
  ...['http', 'fetch', 'axios'].flatMap((adapter) => [
    [adapter, 'client'],
    [adapter, 'handler'],
  ]),
  ['express4', 'handler'],
  ['express', 'handler'],
])(
  '%s: the heap is flat while each request is started by the last one’s %s',
  async (adapter, from) => {
    const program = startProgram(join(__dirname, 'fixtures/http-chain.mjs'), {
      args: [adapter, from, String(OPERATIONS)],
      execArgv: ['--expose-gc', '--no-opt', '--no-sparkplug'],
    });
    expect(await program.exited, program.stderr).toBe(0);
    expect(program.messages[0].growth).toBeLessThan(WARMING_BYTES + BYTES_EACH * OPERATIONS);
  },
  30_000 + 10 * OPERATIONS,
);

// A poller or pager starts each operation inside the one before. What has ended must not pile up.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { startAgent } from '../support/stillpoint.js';
import { forEachSubject } from './conformance-subjects.js';
import { usePrismaClient } from './transactions-orms.js';

/** Code is still being compiled, and lines noted, at the start of a chain. */
const WARM_UP = 700;

setFlagsFromString('--expose-gc');
const gc = runInNewContext('gc');
usePrismaClient();

function heapUsed() {
  gc();
  gc();
  return process.memoryUsage().heapUsed;
}

await forEachSubject(({ create, server }) => {
  // Through a server, 100,000 operations take a minute or more.
  const operations = Number(process.env.CHAINED_OPERATIONS ?? (server ? 5000 : 100_000));
  // A chain that keeps its stacks takes 2,400 bytes an operation.
  const bytesAllowed = 900_000 + 10 * operations;
  test(`the heap is flat over ${operations} chained operations`, { timeout: 300_000 }, async () => {
    const { agent } = startAgent();
    const specimen = await create();
    specimen.instrument(agent);
    let [done, before] = [0, 0];
    let last: PromiseLike<unknown> | undefined;
    const growth = await new Promise<number>((resolve, reject) => {
      function next() {
        if (++done === WARM_UP) before = heapUsed();
        // It is measured while the chain is alive.
        if (done === WARM_UP + operations) resolve(heapUsed() - before);
        else last = specimen.operate(next).then(() => {}, reject);
      }
      next();
    });
    await last;
    expect(growth).toBeLessThan(bytesAllowed);
  });
});

// Asks for the lease until it gets it, leads for one term, and steps down.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { createAgent } from 'stillpoint';

/** It steps down this early, since a timer can be late. */
const MARGIN_MS = 500;
const [store, lease] = process.argv.slice(2);

const agent = createAgent();
const leader = agent.variable('leader', false);

process.on('disconnect', () => process.exit());
// A process's first fetch is slow, and would use up the term.
await Promise.all([agent.ready, fetch(store)]);
process.send('ready');
await once(process, 'message');

for (;;) {
  const askedAt = performance.now();
  const { termMs } = await (await fetch(store, { method: 'POST' })).json();
  // The fault: the store began the term before the reply came.
  const begunAt = lease === 'faulty' ? performance.now() : askedAt;
  const leftMs = begunAt + termMs - MARGIN_MS - performance.now();
  if (leftMs > 0) {
    leader.set(true);
    await sleep(leftMs);
    leader.set(false);
    break;
  }
  await sleep(20);
}

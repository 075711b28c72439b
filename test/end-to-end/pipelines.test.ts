import { expect, onTestFinished, test } from 'vitest';
import { needs, SERVERS } from '../support/servers.js';
import { missingAt, startCluster } from './fixtures/pipelines/cluster.mjs';

// PIPELINES=200 is the long run. PIPELINES=1 PIPELINES_FROM=<seed> repeats one.
const COUNT = Number(process.env.PIPELINES ?? 12);
const FROM = Number(process.env.PIPELINES_FROM ?? 0);
/** A kill costs the 3 s for which a crashed agent is expected back. */
const KILL_EVERY = 20;

const describeWith = await needs('redis', 'rabbitmq');

describeWith('random pipelines over HTTP, BullMQ and AMQP in three processes', () => {
  const timeout = 60_000 + COUNT * 5000;

  test('drained() resolves, and never before the last step', { timeout }, async () => {
    const cluster = await startCluster(SERVERS);
    onTestFinished(cluster.close);
    const tallies = new Map();
    let fooled = 0;

    for (let seed = FROM; seed < FROM + COUNT; seed++) {
      const kill = seed % KILL_EVERY === 5;
      const run = await cluster.run(seed, { kill, naive: true }).catch((cause) => {
        throw new Error(`Seed ${seed}: ${cause.message}`, { cause });
      });
      expect(missingAt(run.drainedAt, run), `Seed ${seed}: steps not done`).toEqual([]);
      expect(run.killed, `Seed ${seed}: a worker was killed`).toBe(kill);
      expect(cluster.deadlocks, `Seed ${seed}: deadlocks`).toEqual([]);
      tallies.set(seed, run.entries);
      if (missingAt(run.lookedEmptyAt, run).length > 0) fooled += 1;
    }

    // A step that was delivered twice must not have come late either.
    for (const [seed, entries] of tallies) {
      expect(await cluster.entriesOf(seed), `Seed ${seed}: late work`).toEqual(entries);
    }
    // The same tally catches out a check that only looks at the queues.
    if (COUNT >= 12) expect(fooled).toBeGreaterThan(0);
    if (process.env.PIPELINES)
      console.log(`The queues looked empty early in ${fooled} of ${COUNT}`);
  });
});

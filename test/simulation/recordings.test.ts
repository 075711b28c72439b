// Recordings of the simulated bank, where true time and the true total are known.
import assert from 'node:assert/strict';
import { expect, test } from 'vitest';
import { possibly, type Recording } from '../../src/recording/index.js';
import { boundsOf } from '../../src/slicing/clock-bounds.js';
import { Bank, OPENING_BALANCE } from './bank.js';
import { Cluster } from './cluster.js';
import { forSeeds, Random } from './random.js';

test('no consistent cut of a recording has more money than there is', () => {
  let wouldHave = 0;
  forSeeds(80, (seed) => {
    const random = new Random(seed);
    const options = {
      agents: 3,
      topology: 'star',
      reach: 'all',
      algorithm: 'bounded',
      delayMs: random.pick([1, 10]),
    } as const;
    const cluster = new Cluster(random, options);
    const means = [random.pick(['request', 'response', 'job', 'fifo'] as const)];
    let recording: Recording | undefined;
    cluster.clock.run(100);
    new Bank(cluster, { stepMs: 30, means }).run(() => recording !== undefined);
    cluster.clock.run(20);
    cluster.initiator.record({ durationMs: 40 }, (result) => (recording = result), assert.ifError);
    cluster.clock.run(60_000, () => recording !== undefined);
    const tooMuch = (states: any[]) =>
      states.reduce((sum, s) => sum + s.variables.balance, 0) > 3 * OPENING_BALANCE;
    if (recording!.missing.length > 0) return;
    for (const order of ['messages', 'both'] as const)
      expect(possibly(recording!, tooMuch, { order })).toEqual({ verdict: 'no' });
    if (possibly({ ...recording!, messages: [] }, tooMuch).verdict === 'yes') wouldHave++;
  });
  expect(wouldHave, 'without the messages').toBeGreaterThan(30);
});

test('the bounds on a drifting clock hold the true time, and never run backwards', () => {
  forSeeds(300, (seed) => {
    const random = new Random(seed);
    const [offset, rate] = [random.next() * 1e6, 1 + (random.next() - 0.5) * 3.9e-4];
    const local = (time: number) => offset + time * rate;
    const trips = random.times(1, 8, () => {
      const askedAt = random.next() * 60_000;
      const readAt = askedAt + random.delay(5);
      return { askedAt, at: local(readAt), heardAt: readAt + random.delay(5) };
    });
    let previous = [-Infinity, -Infinity];
    for (let time = 0; time < 60_000; time += random.next() * 5000) {
      const bounds = boundsOf(local(time), trips, 200);
      expect(bounds[0] <= time && time <= bounds[1]).toBe(true);
      expect(bounds.every((bound, end) => bound >= previous[end]!)).toBe(true);
      previous = bounds;
    }
  });
});

// Each algorithm is right as built, and wrong with each slip that its sources have.
import { describe, expect, test } from 'vitest';
import { forSeeds, Random } from '../simulation/random.js';
import { ALGORITHMS, titleOf } from './algorithms.js';
import { probe, reactiveMonitor, snapshotMonitor } from './detectors.js';
import { shahTouegSnapshot } from './marker-snapshots.js';
import type { Algorithm } from './model.js';
import { trial } from './trial.js';

/** The first seed on which it fails. Short and long workloads take turns. */
function firstFault(algorithm: Algorithm, conditions: object) {
  for (let seed = 0; seed < 20_000; seed++) {
    const options = { perProcess: [3, 8, 20, 60][seed % 4] };
    const { fault } = trial(algorithm, 3, seed, { ...options, ...conditions });
    if (fault) return { wrong: fault, mended: trial(algorithm, 3, seed, options).fault };
  }
  return undefined;
}

const caught = { wrong: expect.any(String), mended: undefined };

describe.each(ALGORITHMS.map((a) => [`${a.name} (${titleOf(a)})`, a] as const))(
  '%s',
  (_, algorithm) => {
    test('agrees with the oracle', () => {
      let due = 0;
      forSeeds(80, (seed) => {
        const result = trial(algorithm, 3 + (seed % 3), seed, { perProcess: [3, 20][seed % 2] });
        expect(result.fault).toBeUndefined();
        due += Number(result.due);
      });
      expect(due).toBeGreaterThan(5);
      if (algorithm.question === 'deadlock') expect(due, 'healthy runs').toBeLessThan(80);
    });

    test.each(algorithm.slips ?? [])('fails with the slip: %s', (slip) => {
      expect(firstFault(algorithm, { slip })).toEqual(caught);
    });
  },
);

test('the reactive monitor sees a ghost if reports are only FIFO', () => {
  expect(firstFault(reactiveMonitor, { channels: 'fifo' })).toEqual(caught);
});

test('Shah-Toueg stays right when signals are lost', () => {
  forSeeds(100, (seed) => {
    const random = new Random(seed);
    const loses = (control: any) => 'signal' in control && random.chance(0.2);
    // A process that hears nothing at all takes no part, and then there is no whole answer.
    expect([undefined, 'no answer']).toContain(trial(shahTouegSnapshot, 4, seed, { loses }).fault);
  });
});

/** What process 1 of 3 sends, while it waits for process 2, on hearing these control messages from it. */
function sentBy(algorithm: Algorithm, slip: string | undefined, ...heard: object[]) {
  const sent: any[] = [];
  const state = { waiting: [2], owed: [], grantsSent: [0, 0, 0], grantsReceived: [0, 0, 0] };
  const host: any = {
    id: 1,
    n: 3,
    peers: [0, 2],
    local: () => state,
    send: (_: number, control: unknown) => sent.push(control),
  };
  const machine = algorithm.create(host, slip);
  for (const control of heard) machine.control!(2, control);
  return sent;
}

test('without a hop limit, a probe from outside a cycle is passed on for ever', () => {
  const circling = { initiator: 0, hops: 1000, count: 0 };
  expect(sentBy(probe, 'no hop limit', circling)).toHaveLength(1);
  expect(sentBy(probe, undefined, circling)).toHaveLength(0);
});

test("without round numbers, a new round's marker is swallowed as an old duplicate", () => {
  const reports = (slip?: string) =>
    sentBy(snapshotMonitor, slip, { round: 1 }, { round: 2 }).filter((c) => 'part' in c);
  expect([reports('markers carry no round').length, reports().length]).toEqual([1, 2]);
});

import { Random } from '../simulation/random.js';
import type { Algorithm } from './model.js';
import { type Conditions, Network } from './network.js';
import { faultOf, isDue, virtualTime } from './oracle.js';
import { startWorkload } from './workloads.js';

const START_MS = 15;
const PATIENCE_MS = 3000;

/** Runs one algorithm on one seeded workload, and has the oracle judge it. */
export function trial(
  algorithm: Algorithm,
  n: number,
  seed: number,
  options: Conditions & { perProcess?: number } = {},
) {
  const network = new Network(n, algorithm, new Random(seed), new Random(~seed), options);
  const { clock } = network;
  let [fault, floor] = [undefined as string | undefined, 0];
  let dueAt: number | undefined;
  let lastEventAt = 0;
  network.onEvent = () => {
    lastEventAt = clock.now();
    if (dueAt === undefined && clock.now() > 0 && isDue(network, algorithm)) dueAt = clock.now();
  };
  network.onAnswer = () => {
    fault = faultOf(network, algorithm, network.answer!, floor);
  };
  startWorkload(network, algorithm.workload, options.perProcess ?? 20);
  clock.run(START_MS);
  floor = virtualTime(network);
  network.costs.control = 0;
  for (const machine of network.machines) machine.start?.();
  clock.run(
    Infinity,
    () => network.answer !== undefined || clock.now() > lastEventAt + PATIENCE_MS,
  );
  const due = isDue(network, algorithm);
  if (!network.answer && due) fault = 'no answer';
  const { control, addedBytes, delayed } = network.costs;
  const latencyMs = clock.now() - Math.max(START_MS, dueAt ?? 0);
  return {
    fault,
    due,
    control,
    delayed,
    latencyMs,
    bytes: addedBytes / Math.max(1, network.traces.length),
  };
}

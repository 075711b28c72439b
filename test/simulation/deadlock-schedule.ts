import assert from 'node:assert/strict';
import type { Incident } from '../../src/protocol/incident.js';
import { Cluster, type ClusterOptions } from './cluster.js';
import { injectFaults } from './faults.js';
import { deadlocked, waitedOn } from './oracle.js';
import { Random } from './random.js';
import { Workload, type WorkloadOptions } from './workload.js';

export type Overrides = Partial<ClusterOptions & WorkloadOptions> & { faults?: boolean };

const SETTLE_MS = 120_000;

/** Every other seed: waves that never pause, over two services whose calls cross and time out. */
const NEAR_MISSES: Overrides = {
  agents: 2,
  algorithm: 'basic',
  reach: 'all',
  delayMs: 40,
  requests: 8,
  stepMs: 80,
  timeouts: 0.9,
  inferred: 0,
  nesting: 0,
  suspicion: true,
  capacity: 1,
  proxied: 0,
};

const idsOf = (tasks: Iterable<{ id: string }>) => new Set([...tasks].map((task) => task.id));
const within = (incident: Incident, ids: Set<string>) => incident.tasks.every((t) => ids.has(t.id));

/** Runs one seed. Throws on a false deadlock, a missed one, or one left open after it ended. */
export function runDeadlockSchedule(seed: number, overrides: Overrides = {}) {
  const random = new Random(seed);
  const options = {
    agents: random.pick([1, 2, 2, 2, 3, 3, 4, 12]),
    topology: random.pick(['star', 'tree', 'ring'] as const),
    reach: random.pick(['all', 'all', 'reachable'] as const),
    algorithm: random.chance(0.1) ? ('basic' as const) : ('bounded' as const),
    delayMs: random.pick([1, 10, 40, 100]),
    requests: random.int(2, 9),
    stepMs: random.pick([5, 50, 200]),
    timeouts: random.pick([0, 0.3, 0.9]),
    inferred: random.pick([0, 0, 0.3]),
    nesting: random.pick([0, 0, 0.1, 0.5]),
    suspicion: random.chance(0.3),
    proxied: random.pick([0, 0, 0.5]),
    ...(seed % 2 === 1 && NEAR_MISSES),
    initiators: overrides.faults ? random.int(1, 2) : 1,
    ...overrides,
  };
  const cluster = new Cluster(random, options);
  const workload = new Workload(cluster, options);
  const { world } = workload;

  // A report may arrive after a timeout has ended its deadlock, but at some instant it must have stood.
  const history = { confirmed: [] as Set<string>[], suspected: [] as Set<string>[] };
  workload.onStep = () => {
    for (const [verdict, sets] of Object.entries(history)) {
      const stuck = deadlocked(world, verdict === 'confirmed');
      if (stuck.size > 0) sets.push(idsOf(stuck));
    }
  };
  cluster.onIncident = (incident) => {
    const stood = history[incident.verdict].some((ids) => within(incident, ids));
    assert(stood, `false deadlock: ${incident.verdict} ${[...idsOf(incident.tasks)]}`);
  };
  const faults = options.faults
    ? injectFaults(cluster, options.stepMs * 10, {
        crashed: (l) => workload.crash(l),
        restarted: (l) => workload.add(l),
      })
    : undefined;
  cluster.clock.run(Infinity, () => workload.outstanding === 0 && faults?.over() !== false);

  const stuck = deadlocked(world, false);
  const fault = () =>
    cluster.seats.map(({ initiator }) => faultOf(initiator.incidents)).find(Boolean);
  const faultOf = (open: Incident[]) => {
    if (open.some((incident) => !within(incident, idsOf(stuck)))) return 'unresolved incident';
    const suspected = open.filter((incident) => incident.verdict === 'suspected');
    if (options.inferred === 0 && suspected.length > Number(options.suspicion)) {
      return 'needlessly suspected';
    }
    const blamed = idsOf(open.flatMap((incident) => incident.tasks));
    const missed = [...stuck].find((task) => ![...waitedOn(task)].some(({ id }) => blamed.has(id)));
    return missed && `missed deadlock: ${missed.id}`;
  };
  for (let waitedMs = 0; fault() && waitedMs < SETTLE_MS; waitedMs += 100) cluster.clock.run(100);
  assert(!fault(), fault());
  // Requests that are still on their way get their evaluation.
  cluster.clock.run(options.algorithm === 'basic' ? 0 : 30 * options.delayMs + 200);
  return { cluster, options };
}

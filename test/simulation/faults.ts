import type { Ledger } from '../../src/agent/ledger/ledger.js';
import type { Cluster, Seat } from './cluster.js';

export interface FaultListener {
  crashed?(ledger: Ledger): void;
  restarted?(ledger: Ledger): void;
  /** A coordinator has come back, and has forgotten its queries. */
  elected?(seat: Seat): void;
}

/** Agents dial again within 2 s. One that stays away for longer than 3 s is taken for dead. */
const REDIAL_MS = 2000;
const FREEZE_MS = 5000;

/** Schedules a few faults within `horizonMs`. `over` turns true once the last has healed. */
export function injectFaults(cluster: Cluster, horizonMs: number, listener: FaultListener) {
  const { clock, random, agents, seats } = cluster;
  const state = { pending: 0, crashes: 0, over: () => state.pending === 0 };
  const later = (maxMs: number, step: () => void) => {
    state.pending++;
    clock.after(random.next() * maxMs, () => {
      state.pending--;
      step();
    });
  };
  const disconnect = (seat: Seat, instance: string) => {
    cluster.disconnect(seat, instance);
    later(random.pick([10, 200, REDIAL_MS]), () => cluster.join(seat, instance));
  };
  const faults = [
    (instance: string) => disconnect(random.pick(seats), instance),
    (instance: string) => {
      const agent = agents.get(instance)!;
      agent.frozenUntil = Math.max(agent.frozenUntil, clock.now() + random.next() * FREEZE_MS);
    },
    (instance: string) => {
      if (agents.size === 1) return;
      for (const seat of seats) cluster.disconnect(seat, instance);
      listener.crashed?.(agents.get(instance)!.ledger);
      agents.delete(instance);
      const next = `${instance}.${++state.crashes}`;
      if (listener.restarted) later(500, () => listener.restarted!(cluster.start(next)));
    },
    () => {
      const seat = random.pick(seats);
      const { initiator } = seat;
      for (const { source } of seat.sessions.values()) source.close();
      seat.sessions.clear();
      cluster.elect(seat);
      initiator.close();
      for (const instance of agents.keys()) disconnect(seat, instance);
      listener.elected?.(seat);
    },
  ];
  for (let count = random.int(1, 4); count > 0; count--) {
    later(horizonMs, () => random.pick(faults)(random.pick([...agents.keys()])));
  }
  const heartbeat = () => {
    for (const { initiator, sessions } of seats) {
      for (const instance of sessions.keys()) {
        if (agents.get(instance)!.frozenUntil <= clock.now()) initiator.heard(instance);
      }
    }
    clock.after(1000, heartbeat);
  };
  heartbeat();
  return state;
}

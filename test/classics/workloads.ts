import { type Algorithm, BUFFER_SIZE, type Message, zeros } from './model.js';
import type { Network } from './network.js';

const STEP_MS = 6;

function peerOf({ n, random }: Network, id: number) {
  return (id + random.int(1, n - 1)) % n;
}

/** Active processes send stamped messages and fall idle, and a message wakes its receiver. */
function transfers(network: Network, perProcess: number) {
  const { random, clock, states } = network;
  let left = perProcess * network.n;
  const step = (id: number) =>
    clock.after(random.delay(STEP_MS), () => {
      if (left <= 0 || (random.chance(0.3) && states.filter(({ active }) => active).length > 1)) {
        return network.event(id, (state) =>
          Object.assign(state, { active: false, clock: Infinity }),
        );
      }
      left--;
      const to = peerOf(network, id);
      network.whenFree(id, to, () => {
        const stamp = states[id]!.clock + random.int(0, 4);
        network.send({ from: id, to, kind: 'transfer', stamp }, (state) => {
          state.clock += random.int(0, 2);
        });
        step(id);
      });
    });
  const wake = (id: number, stamp: number) => (state: Network['states'][number]) => {
    if (!state.active) step(id);
    Object.assign(state, { active: true, clock: Math.min(state.clock, stamp) });
  };
  network.onReceive = (message) => network.receive(message, wake(message.to, message.stamp));
  for (const id of states.keys()) network.event(id, wake(id, 0));
}

/** A process asks m peers and blocks until k have granted. Only an active one grants. RPC is 1 of 1. */
function requests(network: Network, perProcess: number, quorum: boolean) {
  const { random, clock, states, n } = network;
  const asked = zeros(n);
  const owedStamps = states.map(() => new Map<number, number>());
  const stepping = new Set<number>();
  const step = (id: number) => {
    if (stepping.has(id)) return;
    stepping.add(id);
    clock.after(random.delay(STEP_MS * 3), () => {
      stepping.delete(id);
      const state = states[id]!;
      const [to] = state.owed;
      const mayAsk = asked[id]! < perProcess;
      if (!state.active || (to === undefined && !mayAsk)) return;
      if (mayAsk && random.chance(to === undefined ? 0.25 : 0.3)) return ask(id);
      if (to !== undefined) {
        network.send({ from: id, to, kind: 'grant', stamp: owedStamps[id]!.get(to)! }, () => {
          state.owed.shift();
          state.grantsSent[to]!++;
        });
      }
      step(id);
    });
  };
  const ask = (id: number) => {
    const peers = [...new Set(random.times(1, quorum ? 3 : 1, () => peerOf(network, id)))];
    const [stamp, need] = [++asked[id]!, random.int(1, peers.length)];
    network.event(id, (state) =>
      Object.assign(state, { active: false, need, waiting: [...peers] }),
    );
    for (const to of peers) network.send({ from: id, to, kind: 'request', stamp });
  };
  network.onReceive = (message) => {
    const { from, to, kind, stamp } = message;
    let cancelled: number[] = [];
    network.receive(message, (state) => {
      if (kind !== 'grant') state.owed = state.owed.filter((peer) => peer !== from);
      if (kind === 'request') {
        state.owed.push(from);
        owedStamps[to]!.set(from, stamp);
      }
      if (kind !== 'grant') return;
      // A late grant is discarded, and still counted.
      state.grantsReceived[from]!++;
      if (stamp !== asked[to] || state.active) return;
      state.waiting = state.waiting.filter((peer) => peer !== from);
      if (--state.need > 0) return;
      cancelled = state.waiting;
      Object.assign(state, { active: true, waiting: [] });
    });
    for (const peer of cancelled) network.send({ from: to, to: peer, kind: 'cancel', stamp });
    step(to);
  };
  for (const id of states.keys()) {
    network.event(id, (state) => Object.assign(state, { active: true }));
    step(id);
  }
}

/** Each process fills the next one's buffer. One that is blocked in sending takes nothing from its own. */
function buffers(network: Network, perProcess: number) {
  const { random, clock, states, n } = network;
  const arrived = states.map((): Message[] => []);
  const step = (id: number) =>
    clock.after(random.delay(STEP_MS), () => {
      const to = (id + 1) % n;
      const state = states[id]!;
      if (state.active && (state.sent[to]! >= perProcess || random.chance(0.3))) {
        const message = arrived[id]!.shift();
        if (message) network.receive(message, () => {});
      } else if (state.sent[to]! - states[to]!.received[id]! < BUFFER_SIZE) {
        network.send({ from: id, to, kind: 'transfer', stamp: 0 }, () =>
          Object.assign(state, { active: true, waiting: [] }),
        );
      } else if (state.active)
        network.event(id, () => Object.assign(state, { active: false, waiting: [to] }));
      if (clock.now() < 100 * perProcess) step(id);
    });
  network.onReceive = (message) => arrived[message.to]!.push(message);
  for (const id of states.keys()) {
    network.event(id, (state) => Object.assign(state, { active: true }));
    step(id);
  }
}

export function startWorkload(
  network: Network,
  workload: Algorithm['workload'],
  perProcess: number,
) {
  if (workload === 'transfers') transfers(network, perProcess);
  else if (workload === 'buffers') buffers(network, perProcess);
  else requests(network, Math.ceil(perProcess / 10), workload === 'k-of-m');
}

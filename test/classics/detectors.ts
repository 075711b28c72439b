// Detectors of termination and deadlock that take no whole snapshot.
import {
  type Algorithm,
  BUFFER_SIZE,
  broadcast,
  gathering,
  type Host,
  hasCycle,
  type LocalState,
  type Machine,
  sum,
  zeros,
} from './model.js';

const termination = { question: 'termination', workload: 'transfers', channels: 'any' } as const;
const PAUSE_MS = 10;
const nextOf = (host: Host) => (host.id + 1) % host.n;

/** Chandy (1989): a token keeps each process's latest reading. If stale ones show a standstill, they are current. */
function readings(
  host: Host,
  test: (table: LocalState[]) => boolean,
  answer: Parameters<Host['answer']>[0],
): Machine {
  const visit = (table: LocalState[]) => {
    table[host.id] = host.local();
    if (table.length === host.n && test(table)) host.answer(answer);
    else host.send(nextOf(host), table);
  };
  return { start: () => host.id === 0 && visit([]), control: (_, table) => visit(table) };
}

export const chandyEmpty: Algorithm = {
  ...termination,
  name: 'Chandy, empty buffers',
  slips: ['grand totals'],
  create(host, slip) {
    const isEmpty = (table: LocalState[]) =>
      slip
        ? sum(table.map(({ sent, received }) => sum(sent) - sum(received))) === 0
        : table.every(({ sent }, id) =>
            table.every(({ received }, peer) => sent[peer] === received[id]),
          );
    return readings(host, (table) => table.every(({ active }) => !active) && isEmpty(table), {
      terminated: true,
    });
  },
};

export const chandyFull: Algorithm = {
  name: 'Chandy, full buffers',
  question: 'deadlock',
  workload: 'buffers',
  channels: 'fifo',
  slips: ['every channel must be full'],
  create(host, slip) {
    const isBlocked = ({ waiting, sent }: LocalState, id: number, table: LocalState[]) =>
      waiting.length > 0 &&
      table.every(
        (to, peer) =>
          (slip ? peer === id : !waiting.includes(peer)) ||
          sent[peer]! - to.received[id]! === BUFFER_SIZE,
      );
    return readings(host, (table) => table.every(isBlocked), { deadlocked: true });
  },
};

/** Marzullo and Sabel, after Mattern: one lap in a fixed order, dropped at the first disagreement. */
export const channelCounting: Algorithm = {
  ...termination,
  name: 'Marzullo-Sabel, channel counting',
  slips: ['the wrong subscript'],
  create(host, slip) {
    const visit = (earlier: LocalState[]) => {
      const own = host.local();
      const agrees = (other: LocalState, peer: number) =>
        other.sent[host.id] === own.received[peer] &&
        own.sent[peer] === (slip ? own.received[peer] : other.received[host.id]);
      if (own.active || !earlier.every(agrees)) return;
      if (host.id === host.n - 1) host.answer({ terminated: true });
      else host.send(host.id + 1, [...earlier, own]);
    };
    const launch = () => {
      visit([]);
      host.clock.after(PAUSE_MS, launch);
    };
    return { start: () => host.id === 0 && launch(), control: (_, earlier) => visit(earlier) };
  },
};

type Slot = { state: LocalState; vector: number[] } | undefined;

/** The k-of-m reduction on a consistent subcut. A process that is absent, or has been reduced, is active. */
export function showsDeadlock(states: (LocalState | undefined)[], exactlyZero = false) {
  const blocked = new Set(states.flatMap((state, id) => (state?.need ? id : [])));
  for (let changed = true; changed; ) {
    changed = false;
    for (const id of blocked) {
      const { need, waiting, grantsReceived } = states[id]!;
      const coming = waiting.filter(
        (peer) => !blocked.has(peer) || states[peer]!.grantsSent[id]! > grantsReceived[peer]!,
      );
      if (exactlyZero ? need === coming.length : need <= coming.length)
        changed = blocked.delete(id);
    }
  }
  return blocked.size > 0;
}

/** A weak vector clock, which rises at relevant events alone, and the state at the last of them. */
function weakClock(host: Host) {
  const vector = zeros(host.n);
  let [relevant, slot] = ['', { state: host.local(), vector: zeros(host.n) }];
  const machine: Machine = {
    tag: () => [...vector],
    receiving({ tag }) {
      for (const id of vector.keys()) vector[id] = Math.max(vector[id]!, tag[id]);
    },
    changed() {
      const state = host.local();
      const now = [state.need, state.waiting, state.grantsSent, state.grantsReceived].join();
      if (now === relevant) return;
      vector[host.id]!++;
      [relevant, slot] = [now, { state, vector: [...vector] }];
    },
  };
  return { machine, buffer: () => slot };
}

/** Drops each process of which another has seen a newer state. */
const latestSubcut = (slots: Slot[]) =>
  slots.map((slot, id) =>
    slots.some((other) => slot && other && other.vector[id]! > slot.vector[id]!) ? undefined : slot,
  );

const kOfM = { question: 'deadlock', workload: 'k-of-m', channels: 'fifo' } as const;

export const centralSubcut: Algorithm = {
  ...kOfM,
  name: 'Marzullo-Sabel, central',
  slips: ['unblocking at exactly zero'],
  create(host, slip) {
    const { machine, buffer } = weakClock(host);
    const poll = () => broadcast(host, {}, [0, ...host.peers]);
    const reports = gathering<Slot>(host, (slots) => {
      if (
        showsDeadlock(
          latestSubcut(slots).map((slot) => slot?.state),
          Boolean(slip),
        )
      )
        host.answer({ deadlocked: true });
      else host.clock.after(PAUSE_MS, poll);
    });
    return {
      ...machine,
      start: () => host.id === 0 && poll(),
      control: (from, control) => reports.take(from, control) || reports.report(buffer()),
    };
  },
};

/** With `follow`, a blocked process starts a token that visits only those that it waits for. */
function subcutToken(host: Host, follow: boolean): Machine {
  const { machine, buffer } = weakClock(host);
  const visit = (earlier: Slot[]) => {
    const slots = latestSubcut(earlier.with(host.id, buffer()));
    if (showsDeadlock(slots.map((slot) => slot?.state))) return host.answer({ deadlocked: true });
    const wanted = slots.flatMap((slot) => slot?.state.waiting ?? []).find((peer) => !slots[peer]);
    const to = follow ? wanted : nextOf(host);
    if (to !== undefined) host.send(to, slots);
  };
  const launch = () => {
    if (!follow || buffer().state.need > 0) visit(Array(host.n).fill(undefined));
    if (follow) host.clock.after(5 * PAUSE_MS, launch);
  };
  return {
    ...machine,
    start: () => (follow || host.id === 0) && launch(),
    control: (_, slots) => visit(slots),
  };
}

export const tokenSubcut: Algorithm = {
  ...kOfM,
  name: 'Marzullo-Sabel, token',
  create: (host) => subcutToken(host, false),
};
export const followingToken: Algorithm = {
  ...kOfM,
  name: 'Marzullo-Sabel, k-of-m',
  create: (host) => subcutToken(host, true),
};

const rpc = { question: 'deadlock', workload: 'rpc', channels: 'fifo' } as const;

export const probe: Algorithm = {
  ...rpc,
  name: 'Marzullo-Sabel, probe',
  slips: ['the counters face the wrong way'],
  create(host, slip) {
    const wrongWay = slip === 'the counters face the wrong way';
    const forward = (initiator: number, hops: number) => {
      const {
        waiting: [callee],
        grantsSent,
        grantsReceived,
      } = host.local();
      // A probe from outside a cycle would go round it for ever.
      if (callee === undefined || (hops > host.n && slip !== 'no hop limit')) return;
      host.send(callee, {
        initiator,
        hops,
        count: (wrongWay ? grantsSent : grantsReceived)[callee],
      });
    };
    const launch = () => {
      forward(host.id, 1);
      host.clock.after(3 * PAUSE_MS, launch);
    };
    return {
      start: launch,
      control(from, { initiator, hops, count }) {
        const { grantsSent, grantsReceived } = host.local();
        if (count !== (wrongWay ? grantsReceived : grantsSent)[from]) return;
        if (initiator === host.id) host.answer({ deadlocked: true });
        else forward(initiator, hops + 1);
      },
    };
  },
};

const calleesOf = (owed: number[][]) => {
  const callees: (number | undefined)[] = owed.map(() => undefined);
  owed.forEach((callers, callee) => {
    for (const caller of callers) callees[caller] = callee;
  });
  return callees;
};

/** Babaoglu and Marzullo: each server reports whom it owes a reply at the first marker of a round. */
export const snapshotMonitor: Algorithm = {
  ...rpc,
  name: 'Babaoglu-Marzullo, snapshot monitor',
  create(host, slip) {
    let [round, markers, started] = [0, 0, 0];
    const poll = () => broadcast(host, { round: ++started }, [0, ...host.peers]);
    const reports = gathering<number[]>(host, (owed) =>
      hasCycle(calleesOf(owed)) ? host.answer({ deadlocked: true }) : poll(),
    );
    return {
      start: () => host.id === 0 && poll(),
      control(from, control) {
        if (reports.take(from, control)) return;
        const first = slip ? markers++ % host.n === 0 : control.round > round;
        if (!first) return;
        round = control.round;
        reports.report(host.local().owed);
        broadcast(host, { round });
      },
    };
  },
};

/** Their reactive monitor hears of every request received and every reply sent. */
export const reactiveMonitor: Algorithm = {
  ...rpc,
  name: 'Babaoglu-Marzullo, reactive monitor',
  channels: 'causal',
  create(host) {
    const owed = zeros(host.n).map((): number[] => []);
    let told = '';
    return {
      changed() {
        const own = host.local().owed;
        if (own.join() !== told) host.send(0, own);
        told = own.join();
      },
      control(from, callers) {
        owed[from] = callers;
        if (hasCycle(calleesOf(owed))) host.answer({ deadlocked: true });
      },
    };
  },
};

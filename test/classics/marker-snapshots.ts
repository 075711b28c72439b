// Snapshots whose markers share FIFO channels with the application, or that hold it back.
import {
  type Algorithm,
  broadcast,
  gathering,
  type Host,
  hasCycle,
  type Machine,
  type Message,
  type Saved,
  snapshotOf,
} from './model.js';

const snapshot = { question: 'snapshot', workload: 'transfers', channels: 'fifo' } as const;
const collector = (host: Host) => gathering<Saved>(host, (parts) => host.answer(snapshotOf(parts)));

/** Chandy and Lamport save on the first marker. Sridhar and Sivilotti put it off until they must. */
function markers(host: Host, lazy: boolean, slip?: string): Machine {
  const reports = collector(host);
  const marked = new Set<number>();
  let saved: Saved | undefined;
  let forwarded = false;
  const forward = () => {
    if (!forwarded) broadcast(host, { marker: true });
    forwarded = true;
  };
  const save = () => {
    saved ??= { index: host.local().index, caught: [] };
    forward();
  };
  return {
    start: () => host.id === 0 && save(),
    control(from, control) {
      if (reports.take(from, control)) return;
      marked.add(from);
      if (!lazy || marked.size === host.peers.length) save();
      if (slip !== 'markers wait for the save') forward();
      if (marked.size === host.peers.length) reports.report(saved!);
    },
    sending: () => forwarded && slip !== 'no save before a send' && save(),
    receiving({ id, from }) {
      if (marked.has(from)) save();
      else saved?.caught.push(id);
    },
  };
}

export const chandyLamport: Algorithm = {
  ...snapshot,
  name: 'Chandy-Lamport',
  create: (host) => markers(host, false),
};

export const lazySnapshots: Algorithm = {
  ...snapshot,
  name: 'Lazy snapshots',
  slips: ['no save before a send', 'markers wait for the save'],
  create: (host, slip) => markers(host, true, slip),
};

/** Each marker says how many messages came before it, and is acknowledged once they have. */
export const helary: Algorithm = {
  ...snapshot,
  name: 'Helary',
  channels: 'any',
  slips: ['prompt acknowledgement'],
  create(host, slip) {
    const reports = collector(host);
    const [held, closed] = [new Set<number>(), new Set<number>()];
    const expected = new Map<number, number>();
    let saved: Saved | undefined;
    const save = () => {
      if (saved) return;
      const { index, sent } = host.local();
      saved = { index, caught: [] };
      for (const peer of host.peers) {
        held.add(peer);
        host.send(peer, { count: sent[peer] });
      }
    };
    const close = () => {
      if (expected.size === 0) return;
      const { received } = host.local();
      for (const [peer, count] of expected) {
        if (received[peer]! < count) continue;
        expected.delete(peer);
        if (!slip) host.send(peer, { acknowledged: true });
        if (closed.add(peer).size === host.peers.length) reports.report(saved!);
      }
    };
    return {
      start: () => host.id === 0 && save(),
      holds: (to) => held.has(to),
      receiving: ({ id, from }) => closed.has(from) || saved?.caught.push(id),
      changed: close,
      control(from, control) {
        if (reports.take(from, control)) return;
        if (control.acknowledged) return held.delete(from);
        save();
        if (slip) host.send(from, { acknowledged: true });
        expected.set(from, control.count);
        close();
      },
    };
  },
};

const SIGNAL_TIMEOUT_MS = 100;

/** Every message carries its sender's instance, so a signal may be lost. */
function shahToueg(
  host: Host,
  slip: string | undefined,
  done: (parts: any[], again: () => void) => void,
): Machine {
  const reports = gathering(host, (parts) => done(parts, () => join(instance + 1)));
  const discarding = new Set<number>();
  let instance = 0;
  let round: {
    state: object;
    open: Set<number>;
    lists: Map<number, Message[]>;
    caught: Map<number, Message[]>;
  };
  const close = (from: number) => {
    const wasOpen = round.open.delete(from);
    if (wasOpen || slip === 'channels close again and again')
      round.caught.set(from, [...round.lists.get(from)!]);
    if (!wasOpen || round.open.size > 0) return;
    const caught = [...round.caught.values()].flat();
    reports.report({
      ...round.state,
      caught: caught.map(({ id }) => id),
      granted: caught.some(({ kind }) => kind === 'grant'),
    });
  };
  const join = (number: number) => {
    instance = number;
    const own = {
      state: host.local(),
      open: new Set(host.peers),
      lists: new Map(host.peers.map((p) => [p, []])),
      caught: new Map(),
    };
    round = own;
    broadcast(host, { signal: number });
    host.clock.after(SIGNAL_TIMEOUT_MS, () => {
      for (const peer of round === own ? [...own.open] : []) {
        discarding.add(peer);
        close(peer);
      }
    });
  };
  const hear = (from: number, number: number) => {
    if (number > instance) join(number);
    if (number < instance || number === 0) return;
    discarding.delete(from);
    close(from);
  };
  return {
    start: () => host.id === 0 && join(1),
    tag: () => instance,
    admit: ({ from, tag }) => (discarding.has(from) && tag < instance ? 'never' : 'now'),
    control: (from, control) => reports.take(from, control) || hear(from, control.signal),
    receiving(message) {
      hear(message.from, message.tag);
      round?.lists.get(message.from)?.push(message);
    },
  };
}

export const shahTouegSnapshot: Algorithm = {
  ...snapshot,
  name: 'Shah-Toueg',
  slips: ['channels close again and again'],
  create: (host, slip) => shahToueg(host, slip, (parts) => host.answer(snapshotOf(parts))),
};

export const shahTouegDeadlock: Algorithm = {
  name: 'Shah-Toueg',
  question: 'deadlock',
  workload: 'rpc',
  channels: 'fifo',
  slips: ['grants in transit are ignored'],
  create: (host, slip) =>
    shahToueg(host, undefined, (parts, again) => {
      if (
        hasCycle(parts.map(({ waiting, granted }) => (granted && !slip ? undefined : waiting[0])))
      )
        host.answer({ deadlocked: true });
      else again();
    }),
};

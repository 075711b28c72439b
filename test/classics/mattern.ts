// Mattern's algorithms for channels of any order. A message is white until its sender has turned red.
import {
  type Algorithm,
  broadcast,
  gathering,
  type Host,
  type Machine,
  type Saved,
  snapshotOf,
  sum,
  zeros,
} from './model.js';

const snapshot = { question: 'snapshot', workload: 'transfers', channels: 'any' } as const;

export const matternCounter: Algorithm = {
  ...snapshot,
  name: 'Mattern, counter',
  create(host) {
    const copies: number[] = [];
    let parts: { index: number; balance: number }[] | undefined;
    let red = false;
    const reports = gathering<{ index: number; balance: number }>(host, (all) => {
      parts = all;
    });
    const save = () => {
      if (red) return;
      red = true;
      const { index, sent, received } = host.local();
      reports.report({ index, balance: sum(sent) - sum(received) });
    };
    return {
      start() {
        if (host.id !== 0) return;
        save();
        broadcast(host, {});
      },
      control(from, control) {
        if ('copy' in control) copies.push(control.copy);
        else if (!reports.take(from, control)) save();
        if (parts && copies.length === sum(parts.map((part) => part.balance))) {
          host.answer({ cut: parts.map((part) => part.index), inTransit: copies });
        }
      },
      tag: () => red,
      receiving({ id, tag }) {
        if (tag) save();
        else if (red) host.send(0, { copy: id });
      },
    };
  },
};

/** White messages sent less received, by receiver, and a token that waits until its holder has had its own. */
function vectorCounters(host: Host) {
  let vector = zeros(host.n);
  let parked: { token: { vector: number[] }; then: () => void } | undefined;
  const resume = () => {
    if (!parked || parked.token.vector[host.id]! + vector[host.id]! > 0) return;
    const { then } = parked;
    parked = undefined;
    then();
  };
  return {
    sent: (to: number) => vector[to]!++,
    received: () => vector[host.id]!--,
    resume,
    wait(token: { vector: number[] }, then: () => void) {
      parked = { token, then };
      resume();
    },
    merge(token: { vector: number[] }) {
      token.vector = token.vector.map((count, id) => count + vector[id]!);
      vector = zeros(host.n);
    },
    pass: (token: object) => host.send((host.id + 1) % host.n, token),
  };
}

export const matternVectorCounter: Algorithm = {
  ...snapshot,
  name: 'Mattern, vector counters',
  slips: ['messages are gathered on the second lap alone'],
  create(host, slip): Machine {
    const counters = vectorCounters(host);
    let saved: Saved | undefined;
    const save = () => {
      saved ??= { index: host.local().index, caught: [] };
    };
    const visit = (token: any) => {
      save();
      counters.merge(token);
      token.cut[host.id] = saved!.index;
      if (token.lap === 2 || !slip) token.inTransit.push(...saved!.caught.splice(0));
      counters.pass(token);
    };
    return {
      start: () =>
        host.id === 0 && visit({ lap: 1, vector: zeros(host.n), cut: [], inTransit: [] }),
      control(_, token) {
        if (host.id === 0 && token.vector.every((count: number) => count === 0)) {
          return host.answer({ cut: token.cut, inTransit: token.inTransit });
        }
        if (host.id === 0) token.lap = 2;
        if (token.lap === 1) visit(token);
        else counters.wait(token, () => visit(token));
      },
      tag({ to }) {
        if (!saved) counters.sent(to);
        return saved !== undefined;
      },
      receiving({ id, tag }) {
        if (tag) return save();
        counters.received();
        saved?.caught.push(id);
      },
      changed: counters.resume,
    };
  },
};

export const matternEcho: Algorithm = {
  ...snapshot,
  name: 'Mattern, echo',
  slips: ['a marker that was overtaken is ignored'],
  create(host, slip) {
    const white = zeros(host.n);
    const expected = new Map<number, number>();
    const below: (Saved & { id: number })[] = [];
    let own: { saved: Saved; sent: number[]; parent: number | undefined } | undefined;
    let echoed = false;
    const save = (parent: number | undefined) => {
      if (own) return;
      const { index, sent } = host.local();
      own = { saved: { index, caught: [] }, sent, parent };
      for (const peer of host.peers)
        if (peer !== parent) host.send(peer, { count: sent[peer], parts: [] });
    };
    const echo = () => {
      if (
        !own ||
        echoed ||
        !host.peers.every((peer) => white[peer]! >= (expected.get(peer) ?? Infinity))
      )
        return;
      echoed = true;
      const parts = [...below, { ...own.saved, caught: [...own.saved.caught], id: host.id }];
      if (own.parent === undefined) host.answer(snapshotOf(parts.sort((a, b) => a.id - b.id)));
      else host.send(own.parent, { count: own.sent[own.parent], parts });
    };
    return {
      start: () => host.id === 0 && save(undefined),
      control(from, { count, parts }) {
        save(from);
        if (!expected.has(from)) expected.set(from, count);
        below.push(...parts);
        echo();
      },
      tag: () => own !== undefined,
      receiving({ id, from, tag }) {
        if (tag && !own && slip) expected.set(from, 0);
        if (tag) return save(from);
        white[from]!++;
        own?.saved.caught.push(id);
      },
      changed: echo,
    };
  },
};

export const matternVirtualTime: Algorithm = {
  name: 'Mattern, ring',
  question: 'virtual time',
  workload: 'transfers',
  channels: 'any',
  slips: ['red sends are ignored', "the initiator's counts are merged before the test"],
  create(host, slip) {
    const counters = vectorCounters(host);
    let [red, lowRed] = [false, Infinity];
    const visit = (token: any) => {
      red = true;
      token.clock = Math.min(token.clock, host.local().clock);
      if (slip !== 'red sends are ignored') token.lowRed = Math.min(token.lowRed, lowRed);
      counters.merge(token);
      counters.pass(token);
    };
    return {
      start: () =>
        host.id === 0 && visit({ clock: Infinity, lowRed: Infinity, vector: zeros(host.n) }),
      control(_, token) {
        red = true;
        counters.wait(token, () => {
          if (host.id !== 0) return visit(token);
          if (slip === "the initiator's counts are merged before the test") counters.merge(token);
          if (token.vector.some((count: number) => count !== 0))
            visit({ ...token, clock: Infinity });
          else host.answer({ virtualTime: Math.min(token.clock, token.lowRed) });
        });
      },
      tag({ to, stamp }) {
        if (red) lowRed = Math.min(lowRed, stamp);
        else counters.sent(to);
        return red;
      },
      receiving: ({ tag }) => tag || counters.received(),
      changed: counters.resume,
    };
  },
};

// Snapshots that put a colour or a clock on every application message, or rely on causal delivery.
import {
  type Algorithm,
  broadcast,
  DELAY_MAX_MS,
  gathering,
  type Host,
  type LocalState,
  type Saved,
  snapshotOf,
  sum,
} from './model.js';

const snapshot = { question: 'snapshot', workload: 'transfers', channels: 'any' } as const;
const cutOf = (parts: { index: number }[]) => parts.map((part) => part.index);
const balanceOf = ({ sent, received }: LocalState) => sum(sent) - sum(received);

export const laiYang: Algorithm = {
  ...snapshot,
  name: 'Lai-Yang',
  slips: ['no wake-up'],
  create(host, slip) {
    const log = { sent: [] as number[], received: [] as number[] };
    const reports = gathering<typeof log & { index: number }>(host, (parts) => {
      const received = new Set(parts.flatMap((part) => part.received));
      host.answer({
        cut: cutOf(parts),
        inTransit: parts.flatMap((part) => part.sent).filter((id) => !received.has(id)),
      });
    });
    let saved = false;
    const save = () => {
      if (!saved) reports.report({ ...log, index: host.local().index });
      saved = true;
    };
    return {
      start() {
        if (host.id !== 0) return;
        save();
        if (!slip) broadcast(host, {});
      },
      control: (from, control) => reports.take(from, control) || save(),
      tag({ id }) {
        if (!saved) log.sent.push(id);
        return saved;
      },
      receiving({ id, tag }) {
        if (tag) save();
        if (!saved) log.received.push(id);
      },
    };
  },
};

/** Li, Radhakrishnan and Venkatesh: counts since the last snapshot. It takes two, to have a last one. */
export const liEtAl: Algorithm = {
  ...snapshot,
  name: 'Li et al. (two in a row)',
  create(host) {
    let [instance, reported, inFlight] = [0, 0, 0];
    const reports = gathering<{ index: number; change: number }>(host, (parts) => {
      inFlight += sum(parts.map((part) => part.change));
      if (instance === 1) begin();
      else host.answer({ cut: cutOf(parts), inTransitCount: inFlight });
    });
    const save = (number: number) => {
      if (number <= instance) return;
      const state = host.local();
      reports.report({ index: state.index, change: balanceOf(state) - reported });
      [instance, reported] = [number, balanceOf(state)];
    };
    const begin = () => {
      save(instance + 1);
      broadcast(host, { instance });
    };
    return {
      start: () => host.id === 0 && begin(),
      control: (from, control) => reports.take(from, control) || save(control.instance),
      tag: () => instance,
      receiving: ({ tag }) => save(tag),
    };
  },
};

export const acharyaBadrinath: Algorithm = {
  ...snapshot,
  name: 'Acharya-Badrinath',
  channels: 'causal',
  slips: ['the last received counts as in transit', 'the token is sent in a loop'],
  create(host, slip) {
    const reports = gathering<LocalState>(host, (parts) => {
      const surplus = (from: LocalState, id: number) =>
        sum(
          parts.map(
            (to, peer) =>
              from.sent[peer]! -
              to.received[id]! +
              Number(slip === 'the last received counts as in transit' && to.received[id]! > 0),
          ),
        );
      host.answer({ cut: cutOf(parts), inTransitCount: sum(parts.map(surplus)) });
    });
    return {
      start() {
        if (host.id !== 0) return;
        reports.report(host.local());
        if (slip !== 'the token is sent in a loop') broadcast(host, {});
        else for (const peer of host.peers) host.clock.after(peer * 3, () => host.send(peer, {}));
      },
      control: (from, control) => reports.take(from, control) || reports.report(host.local()),
    };
  },
};

/** The tags stand for what the causal layer's vector stamps would tell. */
export const alagarVenkatesan: Algorithm = {
  ...snapshot,
  name: 'Alagar-Venkatesan',
  channels: 'causal',
  slips: ['old means causally before the token'],
  create(host, slip) {
    const reports = gathering<Saved>(host, (parts) => host.answer(snapshotOf(parts)));
    let saved: Saved | undefined;
    let [done, closed] = [0, false];
    const save = () => {
      saved = { index: host.local().index, caught: [] };
      host.send(0, { done: true });
    };
    return {
      start() {
        if (host.id !== 0) return;
        save();
        broadcast(host, { token: true });
      },
      control(from, control) {
        if (reports.take(from, control)) return;
        if (control.token) save();
        else if (control.terminate) {
          closed = true;
          reports.report(saved!);
        } else if (++done === host.n) broadcast(host, { terminate: true }, [0, ...host.peers]);
      },
      tag: () => saved !== undefined,
      // Under causal delivery, whatever precedes the token arrives before it, so the slip catches nothing.
      receiving: ({ id, tag }) => !tag && !closed && !slip && saved?.caught.push(id),
    };
  },
};

const statesOnly = (host: Host) =>
  gathering<{ index: number }>(host, (parts) => host.answer({ cut: cutOf(parts) }));

export const lamportCut: Algorithm = {
  ...snapshot,
  name: 'Logical-time cut, Lamport (states only)',
  slips: ['saving once the clock has reached the time'],
  create(host, slip) {
    const THRESHOLD = 1e6;
    const reports = statesOnly(host);
    let [clock, saved] = [0, false];
    const save = () => {
      if (clock >= THRESHOLD && !saved) reports.report({ index: host.local().index });
      saved = clock >= THRESHOLD;
    };
    const advance = (past: number) => {
      clock = Math.max(clock, past) + 1;
    };
    return {
      start() {
        if (host.id !== 0) return;
        advance(THRESHOLD);
        save();
        broadcast(host, { clock });
      },
      control(from, control) {
        if (reports.take(from, control)) return;
        advance(control.clock);
        save();
      },
      sending: () => advance(0),
      tag: () => clock,
      receiving({ tag }) {
        advance(tag);
        if (!slip) save();
      },
      changed: save,
    };
  },
};

/** Neiger, Toueg and Welch: wall clocks, and a message from the future waits. */
export const wallClockCut: Algorithm = {
  ...snapshot,
  name: 'Logical-time cut, Neiger-Toueg-Welch (states only)',
  create(host) {
    const reports = statesOnly(host);
    const now = () => host.clock.now() + host.skewMs;
    return {
      start: () =>
        host.id === 0 && broadcast(host, { at: now() + 2 * DELAY_MAX_MS }, [0, ...host.peers]),
      control: (from, control) =>
        reports.take(from, control) ||
        host.clock.after(control.at - now(), () => reports.report({ index: host.local().index })),
      tag: now,
      admit: ({ tag }) => (tag < now() ? 'now' : 'later'),
    };
  },
};

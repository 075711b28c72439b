// The production ledger, responder and initiator, behind the same interface as the classics.

import { Ledger } from '../../src/agent/ledger/ledger.js';
import {
  HoldRecord,
  ResourceRecord,
  TaskRecord,
  WaitRecord,
} from '../../src/agent/ledger/records.js';
import { Relevance } from '../../src/agent/ledger/relevance.js';
import { VariableRecord } from '../../src/agent/ledger/variable.js';
import { LedgerReader } from '../../src/agent/readers/ledger-reader.js';
import { childrenOf } from '../../src/agent/readers/reach.js';
import { survey, TrackedChannel } from '../../src/agent/tracking/channel.js';
import { terminated } from '../../src/coordinator/predicates.js';
import { virtualTimeOf } from '../../src/coordinator/snapshots.js';
import { Responder } from '../../src/detection/waves/responder.js';
import { INITIATOR_DEFAULTS, Initiator } from '../../src/initiator/initiator.js';
import type { Snapshot } from '../../src/protocol/snapshot.js';
import { simulatedHost } from '../simulation/cluster.js';
import { type Algorithm, type Host, type Machine, type Message, zeros } from './model.js';

/** The initiator lives in process 0, so its messages to that agent are free, as the classics' are. */
function agentOn(host: Host, ask: (initiator: Initiator) => void) {
  const identity = { instance: `${host.id}`, service: `${host.id}` };
  const ledger = new Ledger(identity.instance, host.clock);
  const directory = { has: () => true, add: () => () => {} };
  const channel = new TrackedChannel(
    ledger,
    { name: 'c', delivery: 'counted', ordered: true },
    directory,
  );
  const source = new LedgerReader(ledger, {
    ...simulatedHost(identity.service, host.clock),
    relevant: (watch) => responder.relevant(watch),
    survey: (recorder) => survey(ledger, recorder),
    explain: (_, done) =>
      done({ wait: () => ({ awaited: 'seen', stack: [] }), hold: () => undefined }),
  });
  const responder: Responder = new Responder(identity, source, (_, up) => host.send(0, { up }));
  ledger.listeners.add(
    new Relevance(ledger, { ...identity, graceMs: 10, stallAfterMs: 1e9 }, () =>
      responder.relevant(),
    ),
  );
  const initiator =
    host.id === 0
      ? new Initiator({
          ...INITIATOR_DEFAULTS,
          clock: host.clock,
          send: (to, down) =>
            ['wave', 'unwatch'].includes(down.type) && host.send(Number(to), { down }),
          onIncident: () => host.answer({ deadlocked: true }),
        })
      : undefined;
  // Joining is not part of any question, so it starts no evaluation here.
  for (const id of zeros(host.n).keys()) {
    initiator?.roster.add(
      { instance: `${id}`, service: `${id}`, addresses: [], silent: false },
      false,
    );
  }
  const machine: Machine = {
    start: () => initiator && ask(initiator),
    control: (from, { up, down }) =>
      up ? initiator!.receive(`${from}`, up) : responder.receive(undefined, down),
  };
  return { ledger, channel, machine };
}

function transfers(host: Host, ask: (initiator: Initiator) => void): Machine {
  const { ledger, channel, machine } = agentOn(host, ask);
  const [index, clock] = ['index', 'clock'].map((name) => new VariableRecord(ledger, name, 0));
  const describe = ({ id, from, to, stamp }: Message) => ({
    lane: `${from}>${to}`,
    time: stamp,
    body: () => id,
  });
  let task: TaskRecord | undefined;
  return {
    ...machine,
    tag: (message) => void channel.send(describe(message)),
    receiving: (message) => channel.receive({ name: 'transfer', ...describe(message) }).end(),
    changed() {
      const state = host.local();
      index!.assign(state.index, false);
      clock!.assign(Math.min(state.clock, Number.MAX_VALUE), false);
      if (!state.active) task?.finish();
      task = state.active ? (task ?? new TaskRecord(ledger, 'task', 'work', undefined)) : undefined;
    },
  };
}

/** A process is a thread that holds its own mutex, for which the requests to it queue. */
function requests(host: Host): Machine {
  const { ledger, machine } = agentOn(host, () => {});
  const mutex = new ResourceRecord(ledger, { name: 'turn', capacity: 1 });
  const thread = new TaskRecord(ledger, 'scope', 'thread', undefined);
  new HoldRecord(mutex, thread, 1, false);
  const [calls, arrivals] = [new Map<number, WaitRecord>(), new Map<number, WaitRecord>()];
  let quorum: WaitRecord | undefined;
  const keyOf = ({ from, to, stamp }: Message) => `${from}>${to} ${stamp}`;
  const keepOnly = (waits: Map<number, WaitRecord>, peers: number[]) => {
    for (const [peer, wait] of waits) {
      if (peers.includes(peer)) continue;
      waits.delete(peer);
      wait.end();
      wait.task!.finish();
    }
  };
  const update = () => {
    const { waiting, need, owed } = host.local();
    const before = calls.size;
    keepOnly(calls, waiting);
    keepOnly(arrivals, owed);
    if (calls.size === before && quorum && childrenOf(quorum).length === before) return;
    quorum?.end();
    quorum = calls.size > 0 ? new WaitRecord(ledger, thread, 'grants') : undefined;
    quorum?.forTasks(
      [...calls.values()].map((call) => call.task!),
      need,
    );
  };
  return {
    ...machine,
    changed: update,
    tag(message) {
      if (message.kind !== 'request') return;
      const call = new WaitRecord(ledger, new TaskRecord(ledger, 'task', 'ask', thread), 'request');
      call.link({ key: () => keyOf(message) });
      calls.set(message.to, call);
      update();
    },
    receiving(message) {
      if (message.kind !== 'request') return;
      const handler = new TaskRecord(ledger, 'handler', 'serve', undefined);
      handler.serving = { key: () => keyOf(message) };
      const arrival = new WaitRecord(ledger, handler, 'turn');
      arrival.forSlots(mutex, 1, 0);
      arrivals.set(message.from, arrival);
    },
  };
}

const fail = (error: Error) => {
  throw error;
};
const bySnapshot = (host: Host, answer: (snapshot: Snapshot) => Parameters<Host['answer']>[0]) =>
  transfers(host, (initiator) =>
    initiator.snapshot({}, (s) => s.missing.length > 0 || host.answer(answer(s)), fail),
  );
const ours = { name: 'Stillpoint', workload: 'transfers', channels: 'fifo' } as const;

export const STILLPOINT: Algorithm[] = [
  {
    ...ours,
    question: 'snapshot',
    create: (host) =>
      bySnapshot(host, ({ instances, inTransit }) => ({
        cut: zeros(host.n).map(
          (_, id) =>
            instances.find((state) => state.instance === `${id}`)!.variables.index as number,
        ),
        inTransit: inTransit.map(({ payload }) => payload as number),
      })),
  },
  {
    ...ours,
    question: 'virtual time',
    create: (host) =>
      bySnapshot(host, (snapshot) => {
        const bound = virtualTimeOf(snapshot, 'clock');
        return { virtualTime: bound === Number.MAX_VALUE ? Infinity : bound };
      }),
  },
  {
    ...ours,
    question: 'termination',
    channels: 'any',
    create: (host) =>
      transfers(host, (initiator) =>
        initiator.detect(terminated(), {
          found: () => host.answer({ terminated: true }),
          failed: fail,
          progress: () => {},
        }),
      ),
  },
  { ...ours, question: 'deadlock', workload: 'rpc', create: requests },
  { ...ours, question: 'deadlock', workload: 'k-of-m', create: requests },
];

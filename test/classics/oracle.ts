import { type Algorithm, type Answer, BUFFER_SIZE } from './model.js';
import type { Network } from './network.js';

const flying = ({ traces }: Network) =>
  traces.filter((t) => t.receivedAt === Infinity && !t.dropped).map((t) => t.message);

export function virtualTime(network: Network) {
  return Math.min(
    ...network.states.map((state) => state.clock),
    ...flying(network).map((message) => message.stamp),
  );
}

function isDeadlocked(network: Network, workload: Algorithm['workload']) {
  const { states } = network;
  if (workload === 'buffers') {
    return states.every(
      ({ waiting: [to], sent }, id) =>
        to !== undefined && sent[to]! - states[to]!.received[id]! === BUFFER_SIZE,
    );
  }
  const stuck = new Set(states.flatMap((state, id) => (state.need > 0 ? id : [])));
  // The latest request of each process, whose grants alone count.
  const latest = new Map(
    network.traces
      .filter((t) => t.message.kind === 'request')
      .map((t) => [t.message.from, t.message.stamp]),
  );
  const granted = new Set(
    flying(network)
      .filter((m) => m.kind === 'grant' && m.stamp === latest.get(m.to))
      .map((m) => `${m.from} ${m.to}`),
  );
  for (let changed = true; changed; ) {
    changed = false;
    for (const id of stuck) {
      const coming = states[id]!.waiting.filter(
        (peer) => !stuck.has(peer) || granted.has(`${peer} ${id}`),
      );
      if (coming.length >= states[id]!.need) changed = stuck.delete(id);
    }
  }
  return stuck.size > 0;
}

/** Whether the algorithm has something to find. Snapshots and virtual time always do. */
export function isDue(network: Network, { question, workload }: Algorithm) {
  if (question === 'deadlock') return isDeadlocked(network, workload);
  return (
    question !== 'termination' ||
    (network.states.every((s) => !s.active) && flying(network).length === 0)
  );
}

/** What is wrong with an answer given now, if anything. `floor` is the virtual time at the start. */
export function faultOf(network: Network, algorithm: Algorithm, answer: Answer, floor: number) {
  if ('virtualTime' in answer) {
    return answer.virtualTime < floor || answer.virtualTime > virtualTime(network)
      ? 'wrong virtual time'
      : undefined;
  }
  if (!('cut' in answer))
    return isDue(network, algorithm) ? undefined : `false ${algorithm.question}`;
  const { cut, inTransit, inTransitCount } = answer;
  const crossing: number[] = [];
  for (const { message, sentAt, receivedAt, dropped } of network.traces) {
    const [sent, received] = [sentAt < cut[message.from]!, receivedAt < cut[message.to]!];
    if (received && !sent) return 'an orphan message';
    if (sent && !received && !dropped) crossing.push(message.id);
  }
  if (inTransit && inTransit.toSorted((a, b) => a - b).join() !== crossing.join())
    return 'wrong channel states';
  return (inTransitCount ?? crossing.length) === crossing.length
    ? undefined
    : 'wrong channel states';
}

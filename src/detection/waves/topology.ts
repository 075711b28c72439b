import type { Topology, Wave } from '../../protocol/messages.js';

/** Few enough sends for one agent, and a thousand agents are still only four hops deep. */
const TREE_FANOUT = 8;

/**
 * Splits `instances` into the next hops of a wave. The route travels with the wave, so no agent
 * keeps a view of the tree, and each wave builds a new one from the agents that are alive.
 */
export function hops(
  topology: Topology,
  instances: readonly string[],
  wave: Wave,
): [to: string, wave: Wave][] {
  if (topology === 'star') {
    // One object for all, so that a transport can encode it once.
    return instances.map((instance) => [instance, wave]);
  }
  const branches = { tree: TREE_FANOUT, ring: 1 }[topology];
  const size = Math.ceil(instances.length / branches);
  const result: [string, Wave][] = [];
  for (let start = 0; start < instances.length; start += size) {
    const rest = instances.slice(start + 1, start + size);
    const route = { topology, instances: rest, reports: [] };
    result.push([instances[start] as string, { ...wave, route }]);
  }
  return result;
}

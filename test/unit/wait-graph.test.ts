import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Arena } from '../../src/detection/graph/arena.js';
import { WaitGraph } from '../../src/detection/graph/wait-graph.js';

type Spec = { need: number; edges: [to: number, weight: number][] }[];

// Each graph inherits the memory of the one before, as in a coordinator.
const arena = new Arena();

function build(spec: Spec) {
  const graph = new WaitGraph(0, arena.reset());
  for (const { need } of spec) graph.addNode(need);
  spec.forEach(({ edges }, from) => {
    for (const [to, weight] of edges) graph.addEdge(from, to, weight);
  });
  return graph;
}

const members = (flags: Uint8Array) => [...flags].flatMap((flag, node) => (flag ? node : []));
const sorted = (parts: number[][]) => parts.map((part) => part.toSorted().join()).sort();

const specs = fc.integer({ min: 1, max: 8 }).chain((size) =>
  fc.array(
    fc.record({
      need: fc.integer({ min: 0, max: 3 }),
      edges: fc.array(fc.tuple(fc.nat(size - 1), fc.integer({ min: 1, max: 2 })), { maxLength: 3 }),
    }),
    { minLength: size, maxLength: size },
  ),
);

test('the reduction and its cores equal a search of all subsets', () => {
  const property = fc.property(specs, (spec) => {
    const nodes = spec.map((_, node) => node);
    let union = 0;
    for (let set = 0; set < 1 << spec.length; set++) {
      const outside = (node: number) =>
        spec[node]!.edges.reduce((sum, [to, weight]) => sum + ((set >> to) & 1 ? 0 : weight), 0);
      if (nodes.every((n) => !((set >> n) & 1) || outside(n) < spec[n]!.need)) union |= set;
    }
    const expected = nodes.filter((node) => (union >> node) & 1);
    const graph = build(spec);
    const stuck = graph.reduce();
    expect(members(stuck)).toEqual(expected);

    const successors = (node: number) =>
      spec[node]!.edges.map(([to]) => to).filter((n) => stuck[n]);
    const beyond = (node: number) => {
      const found = new Set(successors(node));
      for (const next of found) for (const to of successors(next)) found.add(to);
      return [...found];
    };
    const inCore = expected.filter(
      (node) => beyond(node).length > 0 && beyond(node).every((n) => beyond(n).includes(node)),
    );
    expect(sorted(graph.cores(stuck))).toEqual([...new Set(sorted(inCore.map(beyond)))]);
    for (const node of inCore) {
      const behind = expected.filter((other) => beyond(other).includes(node));
      expect([...graph.behind([node], stuck)].sort()).toEqual(behind);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test.each([
  ['OR', 1, []],
  ['2 of 3', 2, []],
  ['AND', 3, [0, 3]],
])('%s over two free nodes and one that waits back', (_, need, stuck) => {
  const free = { need: 0, edges: [] };
  const edges = [1, 2, 3].map((to): [number, number] => [to, 1]);
  const graph = build([{ need, edges }, free, free, { need: 1, edges: [[0, 1]] }]);
  expect(members(graph.reduce())).toEqual(stuck);
});

test('a cycle of 300,000 nodes does not overflow the stack', () => {
  const size = 300_000;
  const graph = build(
    Array.from({ length: size }, (_, n) => ({ need: 1, edges: [[(n + 1) % size, 1]] })),
  );
  expect(graph.cores(graph.reduce()).map((core) => core.length)).toEqual([size]);
});

import { Graph, layout } from '@dagrejs/dagre';
import type { Incident } from '../protocol/incident.js';
import { type Row, resourceText } from '../report/rows.js';
import { plain } from '../report/terminal.js';
import { groupBy, sumOf } from '../util/collections.js';

/** Labels are monospaced, so that their width is known without measuring. */
const CHARACTER_PX = 7.9;
const CHARACTERS_MAX = 38;

interface Point {
  x: number;
  y: number;
}

export interface GraphNode extends Point {
  id: string;
  /** The index of its row. A resource has none. */
  row?: number;
  title: string;
  detail: string;
  width: number;
  height: number;
}

export interface GraphEdge extends Point {
  id: string;
  label: 'waits for' | 'held by';
  points: Point[];
}

export interface Drawing {
  width: number;
  height: number;
  nodes: GraphNode[];
  edges: GraphEdge[];
}

export function clipped(text: string): string {
  const characters = [...text];
  return characters.length > CHARACTERS_MAX
    ? `${characters.slice(0, CHARACTERS_MAX - 1).join('')}…`
    : text;
}

/** A row's tasks include the scopes that they opened, which are not counted. */
function sizeOf({ tasks }: Row): number {
  const children = new Set(
    tasks.flatMap(({ waits }) => waits.flatMap((w) => (w.kind === 'tasks' ? w.tasks : []))),
  );
  return tasks.filter(({ id }) => !children.has(id)).length;
}

/** One node for each row of the report, and one for the like resources of a service's replicas. */
export function drawingOf(incident: Incident, rows: Row[]): Drawing {
  const graph = new Graph({ multigraph: true });
  graph.setGraph({ ranksep: 44, nodesep: 30, edgesep: 30, marginx: 12, marginy: 12 });
  const addNode = (id: string, name: string, note: string, row?: number): void => {
    const [title, detail] = [plain(name), plain(note)];
    const width = Math.max(clipped(title).length, clipped(detail).length) * CHARACTER_PX + 36;
    graph.setNode(id, { id, row, title, detail, width, height: 52 });
  };
  const addEdge = (from: string | undefined, to: string | undefined, label: string): void => {
    if (!from || !to) return;
    graph.setEdge(from, to, { id: `${from} ${to}`, label, width: 60, height: 14, labelpos: 'c' });
  };

  const taskNodes = new Map<string, string>();
  rows.forEach((row, index) => {
    const size = sizeOf(row);
    const notes = [row.service, size > 1 && `${size} alike`, row.tasks[0]?.ended && 'ended'];
    addNode(`row${index}`, row.name, notes.filter(Boolean).join(' · '), index);
    for (const task of row.tasks) taskNodes.set(task.id, `row${index}`);
  });
  const used = new Set(
    rows
      .flatMap((row) => row.tasks)
      .flatMap((task) => [...task.holds, ...task.waits])
      .map((use) => use.resource),
  );
  const resourceNodes = new Map<string, string>();
  const alike = groupBy(
    incident.resources.filter(({ id }) => used.has(id) || used.size === 0),
    (resource) => JSON.stringify([resource.service, resourceText(resource)]),
  );
  [...alike.values()].forEach((list, index) => {
    const [first] = list;
    if (!first) return;
    const sum = (key: 'held' | 'capacity' | 'waiters'): number => sumOf(list, (one) => one[key]);
    const title = resourceText(first) + (list.length > 1 ? ` × ${list.length}` : '');
    addNode(
      `resource${index}`,
      title,
      `${sum('held')} of ${sum('capacity')} held · ${sum('waiters')} waiting`,
    );
    for (const { id } of list) resourceNodes.set(id, `resource${index}`);
  });

  for (const task of rows.flatMap((row) => row.tasks)) {
    const node = taskNodes.get(task.id);
    for (const hold of task.holds) addEdge(resourceNodes.get(hold.resource), node, 'held by');
    for (const wait of task.waits) {
      if (wait.kind === 'slot') addEdge(node, resourceNodes.get(wait.resource ?? ''), 'waits for');
      for (const other of wait.tasks.map((id) => taskNodes.get(id))) {
        // A task and its own scope are one node.
        if (other !== node || wait.kind === 'call') addEdge(node, other, 'waits for');
      }
    }
  }

  if (graph.nodeCount() === 0) return { width: 0, height: 0, nodes: [], edges: [] };
  layout(graph);
  const { width, height } = graph.graph();
  const nodes = graph.nodes().map((id) => graph.node(id));
  return { width, height, nodes, edges: graph.edges().map((edge) => graph.edge(edge)) };
}

/** A curve from the first point to the last, rounded at those between. */
export function pathThrough(points: Point[]): string {
  return points
    .map(({ x, y }, index) => {
      const next = points[index + 1];
      if (index === 0) return `M${x},${y}`;
      return next
        ? `L${mid(points[index - 1] as Point, { x, y })} Q${x},${y} ${mid({ x, y }, next)}`
        : `L${x},${y}`;
    })
    .join(' ');
}

function mid(a: Point, b: Point): string {
  return `${(a.x + b.x) / 2},${(a.y + b.y) / 2}`;
}

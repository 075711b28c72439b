import type { VNode } from 'preact';
import { clipped, type Drawing, type GraphNode, pathThrough } from './graph-layout.js';

interface Props {
  drawing: Drawing;
  selected: number | undefined;
  onSelect(row: number): void;
}

function Box({ node: { x, y, width, height, title, detail, row } }: { node: GraphNode }): VNode {
  const rx = row === undefined ? height / 2 : 6;
  return (
    <>
      <title>{`${title}, ${detail}`}</title>
      <rect x={x - width / 2} y={y - height / 2} width={width} height={height} rx={rx} />
      <text class="title" x={x} y={y - 4}>
        {clipped(title)}
      </text>
      <text class="detail" x={x} y={y + 15}>
        {clipped(detail)}
      </text>
    </>
  );
}

export function WaitGraph({
  drawing: { width, height, nodes, edges },
  selected,
  onSelect,
}: Props): VNode {
  return (
    <svg class="graph" width={width} height={height} aria-label="Wait graph">
      <marker
        id="arrow"
        viewBox="0 0 10 10"
        refX="10"
        refY="5"
        markerWidth="6"
        markerHeight="6"
        orient="auto"
      >
        <path d="M0,0 L10,5 L0,10 z" />
      </marker>
      {edges.map(({ id, label, points, x, y }) => (
        <g key={id} class={label === 'held by' ? 'edge hold' : 'edge'}>
          <path d={pathThrough(points)} marker-end="url(#arrow)" />
          <text x={x} y={y + 4}>
            {label}
          </text>
        </g>
      ))}
      {nodes.map((node) => {
        const { id, row } = node;
        if (row === undefined)
          return (
            <g key={id} class="resource">
              <Box node={node} />
            </g>
          );
        const press = (event: KeyboardEvent): void => {
          if (event.key !== 'Enter' && event.key !== ' ') return;
          event.preventDefault();
          onSelect(row);
        };
        return (
          // biome-ignore lint/a11y/useSemanticElements: SVG has no button element.
          <g
            key={id}
            class="task"
            role="button"
            tabindex={0}
            aria-pressed={row === selected}
            onClick={() => onSelect(row)}
            onKeyDown={press}
          >
            <Box node={node} />
          </g>
        );
      })}
    </svg>
  );
}

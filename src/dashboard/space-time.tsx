import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { plain } from '../report/terminal.js';

const ROW = 64;
const NAME_LENGTH = 22;

export const yOf = (row: number): number => (row + 0.5) * ROW;

export function shortened(text: string, length: number): string {
  return plain(text.length > length ? `${text.slice(0, length - 1)}…` : text);
}

type Point = [x: number, y: number];

/** An arrow that stops short of `to`, where an event is drawn. Within one row it arches. */
export function Arrow({ from, to, title }: { from: Point; to: Point; title: string }): VNode {
  const end: Point = [to[0] - 5, to[1] - 6 * (Math.sign(to[1] - from[1]) || 1)];
  const way = from[1] === to[1] ? `Q${(from[0] + to[0]) / 2},${to[1] - ROW * 0.6} ` : 'L';
  return (
    <path class="message" d={`M${from} ${way}${end}`} marker-end="url(#tip)">
      <title>{title}</title>
    </path>
  );
}

interface Props {
  rows: { name: string; detail: string }[];
  width: number;
  /** Where the cut crosses each row. */
  cut: number[] | undefined;
  children: ComponentChildren;
}

/** The rows and the cut. The names stand apart, so that they stay while the rows scroll. */
export function SpaceTime({ rows, width, cut, children }: Props): VNode {
  const scroller = useRef<HTMLDivElement>(null);
  const height = rows.length * ROW;
  const focus = cut && Math.max(...cut);
  useEffect(() => {
    const box = scroller.current;
    box?.scrollTo(focus === undefined ? 0 : focus - box.clientWidth / 2, 0);
  }, [focus]);
  return (
    <div class="space-time">
      <svg class="names" width="190" height={height} aria-label="Lines">
        {rows.map(({ name, detail }, row) => (
          <g key={row}>
            <title>{plain(`${name} ${detail}`)}</title>
            <text class="title" y={yOf(row) - 2}>
              {shortened(name, NAME_LENGTH)}
            </text>
            <text class="detail" y={yOf(row) + 14}>
              {shortened(detail, NAME_LENGTH)}
            </text>
          </g>
        ))}
      </svg>
      <div ref={scroller}>
        <svg width={width} height={height} aria-label="Space-time diagram">
          <marker id="tip" refX="6" refY="3" markerWidth="6" markerHeight="6" orient="auto">
            <path d="M0,0 6,3 0,6z" />
          </marker>
          {rows.map((_, row) => (
            <line key={row} x2="100%" y1={yOf(row)} y2={yOf(row)} />
          ))}
          {cut && (
            <polyline
              class="cut"
              points={cut.map((x, row) => `${x},${yOf(row) - 20} ${x},${yOf(row) + 20}`).join(' ')}
            />
          )}
          {children}
        </svg>
      </div>
    </div>
  );
}

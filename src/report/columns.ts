import { plain } from './terminal.js';

const WIDTH_MAX = 60;

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** Joins the sections that have any lines, with a blank line between them. */
export function paragraphs(sections: string[][]): string {
  return sections.flatMap((lines) => (lines.length > 0 ? lines.join('\n') : [])).join('\n\n');
}

/** Indented lines whose cells line up, safe for a terminal. A row's last cell widens no column. */
export function columns(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(plain));
  const widths: number[] = [];
  for (const row of cells) {
    row.slice(0, -1).forEach((cell, index) => {
      widths[index] = Math.min(WIDTH_MAX, Math.max(widths[index] ?? 0, cell.length));
    });
  }
  return cells.map((row) =>
    `  ${row.map((cell, index) => cell.padEnd(widths[index] ?? 0)).join('  ')}`.trimEnd(),
  );
}

import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { type Row, siteText } from '../report/rows.js';
import { plain } from '../report/terminal.js';
import { SiteLine } from './site-line.js';

/** One row of the report. Selecting it in the graph unfolds its await chains. */
export function RowCard({ row, selected }: { row: Row; selected: boolean }): VNode {
  const card = useRef<HTMLDivElement>(null);
  useEffect(() => {
    if (selected) card.current?.scrollIntoView({ block: 'nearest' });
  }, [selected]);
  const waits = row.tasks.flatMap((task) => task.waits).filter(({ stack }) => stack.length > 0);
  // Tasks that are alike call different URLs from the same lines, so each chain is shown once.
  const chains = new Set(
    waits.map(({ stack }) => stack.map((site) => `at ${plain(siteText(site))}`).join('\n')),
  );
  const instances = [...new Set(row.tasks.map((task) => plain(task.instance)))];
  return (
    <div ref={card} class={selected ? 'card row selected' : 'card row'}>
      <h3>
        {plain(row.service)} <span>{plain(row.name)}</span>
      </h3>
      {row.lines.map((line) => (
        <SiteLine key={line.text} {...line} />
      ))}
      <details open={selected}>
        <summary>Await chain</summary>
        <pre>{[...chains].join('\n\n') || 'No await chain was seen.'}</pre>
        <p class="muted">In instance {instances.join(', ')}</p>
      </details>
    </div>
  );
}

import type { VNode } from 'preact';
import { useMemo, useRef, useState } from 'preact/hooks';
import type { Incident } from '../protocol/incident.js';
import { rowsOf } from '../report/rows.js';
import { plain } from '../report/terminal.js';
import { formatIncident, headline } from '../report/text.js';
import { stateText, toneOf } from './format.js';
import { drawingOf } from './graph-layout.js';
import { RowCard } from './row-card.js';
import { WaitGraph } from './wait-graph.js';

const ROWS_MAX = 100;

export function IncidentPage({ incident }: { incident: Incident }): VNode {
  const [selected, setSelected] = useState<number>();
  const [copied, setCopied] = useState('');
  const report = useRef<HTMLPreElement>(null);
  // Every poll brings a new object, and a layout is worth doing only when its content differs.
  const { rows, omitted, drawing } = useMemo(() => {
    const all = rowsOf(incident);
    const rows = all.slice(0, ROWS_MAX);
    return { rows, omitted: all.length - rows.length, drawing: drawingOf(incident, rows) };
  }, [JSON.stringify(incident)]);
  const text = formatIncident(incident);
  const copy = async (): Promise<void> => {
    try {
      await navigator.clipboard.writeText(text);
      setCopied('Copied.');
    } catch {
      // A page served over plain HTTP has no clipboard, except on localhost.
      if (report.current) getSelection()?.selectAllChildren(report.current);
      setCopied('The report is selected: press Ctrl+C or ⌘C.');
    }
  };
  return (
    <>
      <div class={`card edged ${toneOf(incident)}`}>
        <h1>{plain(headline(incident))}</h1>
        <p class="muted" role="status">
          {stateText(incident)}
        </p>
        {incident.inferences.length > 0 && (
          <>
            <h3>Not confirmed, because:</h3>
            <ul>
              {incident.inferences.map(({ message }) => (
                <li key={message}>{plain(message)}</li>
              ))}
            </ul>
          </>
        )}
      </div>
      <div class="columns">
        <div class="card drawing">
          <WaitGraph drawing={drawing} selected={selected} onSelect={setSelected} />
        </div>
        <div class="rows">
          {rows.map((row, index) => (
            <RowCard key={row.tasks[0]?.id} row={row} selected={index === selected} />
          ))}
          {omitted > 0 && <p class="muted">{omitted} more kinds of task are not drawn.</p>}
        </div>
      </div>
      <div class="bar">
        <h2>Report</h2>
        <button type="button" onClick={copy}>
          Copy report
        </button>
        <span class="muted" role="status">
          {copied}
        </span>
      </div>
      <pre class="card" ref={report}>
        {text}
      </pre>
    </>
  );
}

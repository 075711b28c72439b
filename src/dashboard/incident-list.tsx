import type { VNode } from 'preact';
import type { Incident } from '../protocol/incident.js';
import { rowsOf } from '../report/rows.js';
import { plain } from '../report/terminal.js';
import { headline } from '../report/text.js';
import { linkTo, stateText, toneOf } from './format.js';
import { SiteLine } from './site-line.js';
import { Table } from './table.js';

const PREVIEWS_MAX = 3;
const PREVIEW_ROWS_MAX = 4;

function Preview({ incident }: { incident: Incident }): VNode {
  const rows = rowsOf(incident);
  return (
    <>
      {rows.slice(0, PREVIEW_ROWS_MAX).map((row) => (
        <div class="story" key={row.tasks[0]?.id}>
          <div>
            <strong>{plain(row.service)}</strong> {plain(row.name)}
          </div>
          <div>
            {row.lines.map((line) => (
              <SiteLine key={line.text} {...line} />
            ))}
          </div>
        </div>
      ))}
      {rows.length > PREVIEW_ROWS_MAX && (
        <p class="muted">and {rows.length - PREVIEW_ROWS_MAX} more</p>
      )}
    </>
  );
}

export function OpenIncidents(props: { incidents: Incident[]; watching: boolean }): VNode {
  const incidents = props.incidents.toSorted(
    (a, b) => a.verdict.localeCompare(b.verdict) || b.blockedBehind - a.blockedBehind,
  );
  return (
    <section aria-label="Open incidents">
      <h1>Open incidents</h1>
      {incidents.length === 0 && !props.watching && <p class="card muted">None is known.</p>}
      {incidents.length === 0 && props.watching && (
        <p class="card edged good">
          No deadlock, leak or stall is open. If something still hangs, see{' '}
          <a href="#/tasks">what every task is waiting for</a>.
        </p>
      )}
      {incidents.map((incident, index) => (
        <article key={incident.id} class={`card edged ${toneOf(incident)}`}>
          <h2>
            <a href={linkTo(incident)}>{plain(headline(incident))}</a>
          </h2>
          <p class="muted">{stateText(incident)}</p>
          {index < PREVIEWS_MAX && <Preview incident={incident} />}
        </article>
      ))}
    </section>
  );
}

export function PastIncidents({ incidents }: { incidents: Incident[] }): VNode {
  return (
    <section aria-label="Resolved incidents">
      <h2>Resolved incidents</h2>
      <Table
        columns={['Incident', 'Outcome']}
        items={incidents}
        empty="None yet."
        cells={(incident) => [
          <a key="link" href={linkTo(incident)}>
            {plain(headline(incident))}
          </a>,
          stateText(incident),
        ]}
      />
    </section>
  );
}

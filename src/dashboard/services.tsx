import type { VNode } from 'preact';
import type { Incident } from '../protocol/incident.js';
import type { AgentOverview } from '../protocol/overview.js';
import { plain } from '../report/terminal.js';
import { groupBy, sumOf } from '../util/collections.js';
import { Table } from './table.js';

function HowToJoin(): VNode {
  const url = new URL('.', location.href).href.replace(/\/$/, '');
  return (
    <div class="card">
      <p>No service has joined yet. Start yours with:</p>
      <pre>{`STILLPOINT_COORDINATOR=${url} \\\n  node --import stillpoint/register app.js`}</pre>
      <p>
        Or pass that URL to <code>createAgent</code> as <code>coordinator</code>.
      </p>
    </div>
  );
}

export function Services({ agents, open }: { agents: AgentOverview[]; open: Incident[] }): VNode {
  const services = [...groupBy(agents, (agent) => agent.service)]
    .map(([name, replicas]) => ({
      name,
      replicas,
      silent: replicas.filter((agent) => !agent.overview).length,
      kind: open.find((incident) => incident.services.includes(name))?.kind,
    }))
    .sort(
      (a, b) =>
        Number(!a.kind) - Number(!b.kind) ||
        b.silent - a.silent ||
        a.name.localeCompare(b.name, undefined, { numeric: true }),
    );
  return (
    <section aria-label="Services">
      <h2>
        Services <span class="muted">{services.length}</span>
      </h2>
      {services.length === 0 ? (
        <HowToJoin />
      ) : (
        <Table
          columns={['Service', 'Replicas', 'Tasks', 'State']}
          items={services}
          empty=""
          cells={({ name, replicas, silent, kind }) => [
            plain(name),
            replicas.length,
            silent === replicas.length
              ? 'unknown'
              : sumOf(replicas, (agent) => agent.overview?.taskCount ?? 0),
            <>
              {kind && <span class="badge bad">{kind}</span>}{' '}
              {silent > 0 && (
                <span class="badge warn" title="It did not answer: its event loop may be blocked.">
                  {silent} silent
                </span>
              )}
              {!kind && silent === 0 && <span class="muted">answering</span>}
            </>,
          ]}
        />
      )}
    </section>
  );
}

import type { VNode } from 'preact';
import type { InstanceState, Missing, Snapshot } from '../protocol/snapshot.js';
import { missingText } from '../report/rows.js';
import { plain } from '../report/terminal.js';
import type { Requested } from './api.js';
import { SnapshotDiagram } from './snapshot-diagram.js';
import { Table } from './table.js';
import { Warning } from './warning.js';

function json(value: unknown): VNode {
  return <code class="value">{plain(JSON.stringify(value))}</code>;
}

export function Gaps({ missing, of }: { missing: Missing[]; of: string }): VNode {
  return (
    <div class="card edged warn">
      <h2>Missing, so this {of} cannot be relied on</h2>
      <ul>
        {missing.map((gap) => (
          <li key={gap.name + gap.reason}>{plain(missingText(gap))}</li>
        ))}
      </ul>
    </div>
  );
}

type VariablesProps = { title: string; instances: InstanceState[] };

export function Variables({ title, instances }: VariablesProps): VNode {
  const variables = instances.flatMap(({ service, instance, variables }) =>
    Object.entries(variables).map(([name, value]) => ({ service, instance, name, value })),
  );
  return (
    <>
      <h2>
        {title} <span class="muted">{variables.length}</span>
      </h2>
      <Table
        columns={['Service', 'Instance', 'Variable', 'Value']}
        items={variables}
        limit={50}
        empty="No service has a variable. Declare one with agent.variable(name, initial)."
        cells={({ service, instance, name, value }) => [
          plain(service),
          plain(instance),
          plain(name),
          json(value),
        ]}
      />
    </>
  );
}

export function SnapshotContents({ snapshot }: { snapshot: Snapshot }): VNode {
  const { instances, inTransit, missing } = snapshot;
  return (
    <>
      {missing.length === 0 ? (
        <p class="card edged good">Nothing is missing from this snapshot.</p>
      ) : (
        <Gaps missing={missing} of="snapshot" />
      )}
      <SnapshotDiagram snapshot={snapshot} />
      <Variables title="Variables" instances={instances} />
      <h2>
        In transit <span class="muted">{inTransit.length}</span>
      </h2>
      <Table
        columns={['From', 'To', 'Kind', 'Name', 'Payload']}
        items={inTransit}
        limit={50}
        empty="No message was in transit."
        cells={({ from, to, kind, name, payload }) => [
          plain(from ?? 'unknown'),
          plain(to ?? 'unknown'),
          kind,
          plain(name),
          payload === undefined ? 'not captured' : json(payload),
        ]}
      />
    </>
  );
}

export function SnapshotPage({ snapshot }: { snapshot: Requested<Snapshot> }): VNode {
  const { data, error, busy, request } = snapshot;
  return (
    <>
      <div class="bar">
        <h1>Snapshot</h1>
        <button type="button" onClick={request}>
          Take snapshot
        </button>
        <span class="muted" role="status">
          {busy ? 'Taking…' : data && `Taken ${new Date(data.takenAt).toLocaleString()}`}
        </span>
      </div>
      <Warning text={error} />
      {data ? (
        <SnapshotContents snapshot={data} />
      ) : (
        <p class="card muted">
          A snapshot is one consistent state of every service's variables, with the messages in
          transit between them. Taking one pauses nothing.
        </p>
      )}
    </>
  );
}

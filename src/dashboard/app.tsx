import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { Incident } from '../protocol/incident.js';
import type { AgentOverview } from '../protocol/overview.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { usePolled, useRequested } from './api.js';
import { linkedBy } from './format.js';
import { OpenIncidents, PastIncidents } from './incident-list.js';
import { IncidentPage } from './incident-page.js';
import { type Opened, RecordingPage } from './recording-page.js';
import { Resources } from './resources.js';
import { Services } from './services.js';
import { SnapshotPage } from './snapshot-page.js';
import { TasksPage } from './tasks-page.js';
import { savedToken, TokenForm } from './token-form.js';

const PAGES = {
  '#/': 'Overview',
  '#/tasks': 'Tasks',
  '#/snapshot': 'Snapshot',
  '#/recording': 'Recording',
};

export function App(): VNode {
  const [token, setToken] = useState(savedToken);
  const [hash, setHash] = useState(location.hash || '#/');
  const main = useRef<HTMLElement>(null);
  // Polled apart: a frozen agent delays the status, and must not delay the incidents.
  const incidents = usePolled<Incident[]>('incidents', token);
  const status = usePolled<AgentOverview[]>('status', token);
  const snapshot = useRequested<Snapshot>('snapshot', token);
  const [opened, setOpened] = useState<Opened>({});
  const open = incidents.data?.filter((incident) => !incident.resolvedAt) ?? [];
  const error = incidents.error ?? status.error;

  useEffect(() => {
    const navigate = (): void => {
      setHash(location.hash || '#/');
      main.current?.focus({ preventScroll: true });
      scrollTo(0, 0);
    };
    addEventListener('hashchange', navigate);
    return () => removeEventListener('hashchange', navigate);
  }, []);
  useEffect(() => {
    document.title = open.length > 0 ? `(${open.length}) Stillpoint` : 'Stillpoint';
  }, [open.length]);

  const page = (): VNode | null => {
    if (incidents.refused) return <TokenForm rejected={token !== ''} onToken={setToken} />;
    if (!incidents.data) return null;
    if (hash === '#/tasks') return <TasksPage token={token} />;
    if (hash === '#/snapshot') return <SnapshotPage snapshot={snapshot} />;
    if (hash === '#/recording')
      return <RecordingPage token={token} opened={opened} onOpened={setOpened} />;
    if (hash.startsWith('#/incidents/')) {
      const incident = linkedBy(hash, incidents.data);
      if (incident) return <IncidentPage key={hash} incident={incident} />;
      return (
        <p class="card">
          This coordinator has no such incident. It keeps only recent ones, and none across a
          restart.
        </p>
      );
    }
    return (
      <>
        <OpenIncidents incidents={open} watching={!error && Boolean(status.data?.length)} />
        {status.data && (
          <div class="columns uneven">
            <Resources agents={status.data} />
            <Services agents={status.data} open={open} />
          </div>
        )}
        <PastIncidents incidents={incidents.data.filter((incident) => incident.resolvedAt)} />
      </>
    );
  };

  return (
    <>
      <header>
        <img src="icon.svg" alt="" width="18" height="18" />
        <strong>Stillpoint</strong>
        <nav>
          {Object.entries(PAGES).map(([href, name]) => (
            <a key={href} href={href} aria-current={href === hash ? 'page' : undefined}>
              {name}
            </a>
          ))}
        </nav>
        <span role="status">
          {open.length > 0 && <span class="badge bad">{open.length} open</span>}{' '}
          <span class="muted">
            {error ? 'Not updating' : incidents.data ? 'Live' : 'Connecting'}
          </span>
        </span>
      </header>
      <main ref={main} tabIndex={-1}>
        {error && !incidents.refused && (
          <p class="card edged warn" role="alert">
            {error} Trying again.
            {status.at && ` What you see may date from ${status.at.toLocaleTimeString()}.`}
          </p>
        )}
        {page()}
      </main>
    </>
  );
}

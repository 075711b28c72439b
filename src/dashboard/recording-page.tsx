import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Recording } from '../protocol/recording.js';
import type { InstanceState, Snapshot } from '../protocol/snapshot.js';
import type { Finding } from '../recording/index.js';
import { plain } from '../report/terminal.js';
import { messageOf } from '../util/errors.js';
import { ask, REQUEST_TIMEOUT_MS } from './api.js';
import { QuestionForm } from './question-form.js';
import { RecordingDiagram } from './recording-diagram.js';
import { readSaved } from './saved-file.js';
import { Gaps, SnapshotContents, Variables } from './snapshot-page.js';
import { Warning } from './warning.js';

const TONES = { yes: '', no: 'unknown', unknown: 'warn' };

/** A witness has only the variables that the question names. The reader wants them all. */
function statesAt({ instances }: Recording, cut: number[]): InstanceState[] {
  return instances.map(({ service, instance, variables, events }, row) => {
    const changes = [variables, ...events.slice(0, cut[row]).map(({ set }) => set ?? {})];
    return { service, instance, variables: Object.fromEntries(changes.flatMap(Object.entries)) };
  });
}

function Contents({ recording }: { recording: Recording }): VNode {
  const [finding, setFinding] = useState<Finding>();
  const cut = finding?.witness?.cut;
  if (recording.instances.length === 0) return <p class="card muted">No agent was recorded.</p>;
  return (
    <>
      {recording.missing.length > 0 && <Gaps missing={recording.missing} of="recording" />}
      <QuestionForm recording={recording} onFinding={setFinding} />
      <div role="status">
        {finding && (
          <p class={`card edged ${TONES[finding.verdict]}`}>
            Verdict: <strong class="verdict">{finding.verdict}</strong>.{' '}
            {cut && 'The dashed cut is a state in which the conditions hold.'}
            {finding.reason && plain(`Reason: ${finding.reason}.`)}
          </p>
        )}
      </div>
      <RecordingDiagram recording={recording} cut={cut} />
      {cut && <Variables title="Variables at the cut" instances={statesAt(recording, cut)} />}
    </>
  );
}

export interface Opened {
  data?: Recording | Snapshot | undefined;
  source?: string;
  error?: string | undefined;
  busy?: boolean;
}

interface Props {
  token: string;
  /** Kept by the caller, so that a visit to another page does not lose a recording. */
  opened: Opened;
  onOpened(opened: Opened): void;
}

export function RecordingPage({ token, opened, onOpened }: Props): VNode {
  const { data, source, error, busy } = opened;
  const [seconds, setSeconds] = useState('5');
  const record = async (event: Event): Promise<void> => {
    event.preventDefault();
    if (busy) return;
    const ms = Math.round(Number(seconds) * 1000);
    onOpened({ busy: true, source: 'Recording…' });
    const taken = await ask<Recording>(
      `recording?durationMs=${ms}`,
      token,
      ms + REQUEST_TIMEOUT_MS,
    );
    onOpened({
      ...taken,
      source: taken.data ? `Started ${new Date(taken.data.startedAt).toLocaleString()}` : '',
    });
  };
  const open = async (input: HTMLInputElement): Promise<void> => {
    const file = input.files?.[0];
    if (!file) return;
    onOpened({ busy: true, source: 'Opening…' });
    try {
      onOpened({ data: await readSaved(file), source: file.name });
    } catch (thrown) {
      onOpened({ error: `Cannot open ${file.name}: ${messageOf(thrown)}.` });
    }
    input.value = '';
  };
  return (
    <>
      <form class="bar" onSubmit={record}>
        <h1>Recording</h1>
        <label>
          Seconds{' '}
          <input
            type="number"
            required
            min="0.1"
            max="600"
            step="0.1"
            value={seconds}
            onInput={(event) => setSeconds(event.currentTarget.value)}
          />
        </label>
        <button type="submit">Record</button>
        <label>
          or open a file{' '}
          <input
            type="file"
            onClick={(event) => busy && event.preventDefault()}
            onChange={(event) => open(event.currentTarget)}
          />
        </label>
        <span class="muted" role="status">
          {plain(source ?? '')}
        </span>
      </form>
      <Warning text={error} />
      {data &&
        ('startedAt' in data ? (
          <Contents recording={data} />
        ) : (
          <SnapshotContents snapshot={data} />
        ))}
      {!data && (
        <p class="card muted">
          A recording keeps every change of a variable and every message, so that you can ask what
          could have happened. A saved recording or snapshot opens here, and stays in your browser.
        </p>
      )}
    </>
  );
}

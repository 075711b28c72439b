import type { RecordedInstance, Recording } from '../protocol/recording.js';
import type { Json } from '../protocol/state.js';
import { groupBy } from '../util/collections.js';
import { columns, counted, paragraphs } from './columns.js';
import { missingText } from './rows.js';
import { plain } from './terminal.js';

const ROWS_MAX = 20;
const VALUE_LENGTH_MAX = 60;

export function valueText(value: Json): string {
  const text = JSON.stringify(value);
  // Not between the halves of a surrogate pair.
  const start = text.slice(0, VALUE_LENGTH_MAX).replace(/\p{Cs}$/u, '');
  return start === text ? text : `${start}…`;
}

export function recordingTitle({ instances, missing, durationMs, startedAt }: Recording): string {
  const kind = missing.length > 0 ? 'Incomplete recording' : 'Recording';
  return `${kind} of ${counted(instances.length, 'agent')}, for ${durationMs} ms from ${startedAt}`;
}

function table(rows: string[][]): string[] {
  const more = rows.length > ROWS_MAX ? [[`and ${rows.length - ROWS_MAX} more`]] : [];
  return columns([...rows.slice(0, ROWS_MAX), ...more]);
}

function instanceLines({ service, instance, variables, events }: RecordedInstance): string[] {
  const first = new Map(Object.entries(variables));
  const changes = groupBy(
    events.flatMap(({ set }) => Object.entries(set ?? {})),
    ([name]) => name,
  );
  const rows = [...new Set([...first.keys(), ...changes.keys()])].map((name) => {
    const own = changes.get(name) ?? [];
    const ends = [first.get(name), ...own.slice(-1).map(([, value]) => value)];
    const values = ends.map((value) => (value === undefined ? '(unset)' : valueText(value)));
    return [name, values.join(' -> '), counted(own.length, 'change')];
  });
  return [
    plain(`${service} (${instance}), ${counted(events.length, 'event')}`),
    ...table(rows.length > 0 ? rows : [['no variables']]),
  ];
}

/** A summary: each variable's first and last value, and the messages counted by kind. */
export function formatRecording(recording: Recording): string {
  const { instances, messages, missing } = recording;
  const rows = messages.map(({ sent, received, kind, name }) => {
    const from = sent ? instances[sent[0]]?.service : '(not recorded)';
    const to = received ? instances[received[0]]?.service : '(not recorded)';
    return [`${from} -> ${to}`, kind, name];
  });
  const alike = [...groupBy(rows, (row) => JSON.stringify(row)).values()]
    .sort((a, b) => b.length - a.length)
    .map((group) => [String(group.length), ...(group[0] as string[])]);
  const gaps = missing.map((gap) => [missingText(gap)]);
  return paragraphs([
    [plain(recordingTitle(recording))],
    ...instances.map(instanceLines),
    [counted(messages.length, 'message'), ...table(alike)],
    ...(gaps.length > 0 ? [['Missing, so answers may be unknown', ...table(gaps)]] : []),
  ]);
}

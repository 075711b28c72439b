import type { Snapshot } from '../protocol/snapshot.js';
import { columns, counted, paragraphs } from './columns.js';
import { missingText } from './rows.js';
import { plain } from './terminal.js';

export const UNKNOWN_END = '(unknown)';

/** A snapshot for people. `violated` names the invariant that it is a witness against. */
export function formatSnapshot(snapshot: Snapshot, violated?: string): string {
  const { takenAt, instances, inTransit, missing, statesOnly } = snapshot;
  const kind = missing.length > 0 ? 'Incomplete snapshot' : 'Snapshot';
  const states = instances.map(({ service, instance, variables }) => {
    const rows = Object.entries(variables).map(([name, value]) => [name, JSON.stringify(value)]);
    return [plain(`${service} (${instance})`), ...columns(rows.length ? rows : [['no variables']])];
  });
  const messages = inTransit.map(({ from, to, kind, name, payload }) => [
    `${from ?? UNKNOWN_END} -> ${to ?? UNKNOWN_END}`,
    kind,
    name,
    payload === undefined ? '' : JSON.stringify(payload),
  ]);
  const none = statesOnly
    ? 'Messages in transit were not looked for.'
    : 'Nothing is seen in transit.';
  const gaps = missing.map((gap) => [missingText(gap)]);
  return paragraphs([
    ...(violated === undefined ? [] : [[plain(`Invariant "${violated}" is violated`)]]),
    [plain(`${kind} of ${counted(instances.length, 'agent')}, taken at ${takenAt}`)],
    ...states,
    messages.length > 0 ? ['In transit', ...columns(messages)] : [none],
    ...(gaps.length > 0 ? [['Missing, so do not rely on it', ...columns(gaps)]] : []),
  ]);
}

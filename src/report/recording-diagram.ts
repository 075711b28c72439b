import type { Place, Recording } from '../protocol/recording.js';
import type { Json } from '../protocol/state.js';
import { stampsOf } from '../recording/clocks.js';
import { escapeMarkup } from './mermaid.js';
import { recordingTitle, valueText } from './recording-text.js';

/** Mermaid refuses a text of more than 50,000 characters. */
const STEPS_MAX = 200;
const STEPS_LENGTH_MAX = 40_000;

interface Step {
  at: Place;
  line(): string;
}

function note(over: string, text: string): string {
  return `Note over ${over}: ${escapeMarkup(text)}`;
}

function changeSteps(at: Place, values: Record<string, Json> = {}): Step[] {
  return Object.entries(values).map(([name, value]) => ({
    at,
    line: () => note(`p${at[0]}`, `${name} = ${valueText(value)}`),
  }));
}

function messageStep({ kind, name, sent, received }: Recording['messages'][number]): Step[] {
  const at = sent ?? received;
  if (!at) return [];
  const text = `${kind} ${name}`;
  const line = (): string =>
    sent && received
      ? `p${sent[0]}${kind === 'response' ? '-->>' : '->>'}p${received[0]}: ${escapeMarkup(text)}`
      : note(`p${at[0]}`, `${sent ? 'sends' : 'receives'} ${text}`);
  return [{ at, line }];
}

/** The first changes and messages, in an order that fits the recording. An arrow is at its send. */
export function recordingDiagram(recording: Recording): string {
  const { instances, messages } = recording;
  const { lamport } = stampsOf(recording, 'both');
  const rank = ({ at: [instance, event] }: Step): number => lamport[instance]?.[event + 1] ?? 0;
  const steps = [
    ...instances.flatMap(({ variables }, instance) => changeSteps([instance, -1], variables)),
    ...instances.flatMap(({ events }, instance) =>
      events.flatMap(({ set }, event) => changeSteps([instance, event], set)),
    ),
    ...messages.flatMap(messageStep),
  ].sort((a, b) => rank(a) - rank(b));
  let length = 0;
  const shown = steps
    .slice(0, STEPS_MAX)
    .map((step) => step.line())
    .filter((line) => {
      length += line.length;
      return length <= STEPS_LENGTH_MAX;
    });
  const names = instances.map(({ service, instance }) => `${service} (${instance})`);
  const all = names.length > 1 ? `p0,p${names.length - 1}` : 'p0';
  const left = steps.length - shown.length;
  const lines = [
    ...(names.length > 0 ? names : ['no agents']).map(
      (name, at) => `participant p${at} as ${escapeMarkup(name)}`,
    ),
    note(all, recordingTitle(recording)),
    ...shown,
    ...(left > 0 ? [note(all, `and ${left} more`)] : []),
  ];
  return ['sequenceDiagram', ...lines.map((line) => `  ${line}`)].join('\n');
}

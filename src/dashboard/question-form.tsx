import type { VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import type { Recording } from '../protocol/recording.js';
import type { Order } from '../recording/clocks.js';
import type { Finding } from '../recording/index.js';
import { plain } from '../report/terminal.js';
import { messageOf } from '../util/errors.js';
import { answer, COMPARISONS, type Condition } from './question.js';

interface ChoiceProps {
  label: string;
  options: string[];
  value: string;
  disabled?: boolean;
  onPick(value: string): void;
}

function Choice({ label, options, onPick, ...rest }: ChoiceProps): VNode {
  return (
    <select aria-label={label} {...rest} onChange={(event) => onPick(event.currentTarget.value)}>
      {options.map((option) => (
        <option key={option} value={option}>
          {plain(option)}
        </option>
      ))}
    </select>
  );
}

/** The variables of each service, and of each instance of a service that has several. */
function subjectsOf({ instances }: Recording): Map<string, string[]> {
  const subjects = new Map<string, string[]>();
  for (const { service, instance, variables, events } of instances) {
    const names = [variables, ...events.map(({ set }) => set ?? {})].flatMap(Object.keys);
    const replicated = instances.filter((other) => other.service === service).length > 1;
    for (const subject of replicated ? [service, instance] : [service])
      subjects.set(subject, [...new Set([...(subjects.get(subject) ?? []), ...names])]);
  }
  return subjects;
}

interface Props {
  recording: Recording;
  /** Called with nothing once the question changes, so that no answer outlives its question. */
  onFinding(finding?: Finding): void;
}

export function QuestionForm({ recording, onFinding }: Props): VNode {
  const subjects = useMemo(() => subjectsOf(recording), [recording]);
  const names = [...subjects.keys()];
  const about = (subject = ''): Pick<Condition, 'subject' | 'variable'> => ({
    subject,
    variable: subjects.get(subject)?.[0] ?? '',
  });
  const fresh = (index: number): Condition => ({
    ...about(names[index % names.length]),
    comparison: '=',
    value: 'true',
  });
  const [question, setQuestion] = useState({
    conditions: [fresh(0)],
    modality: 'possibly',
    order: 'messages',
  });
  const [error, setError] = useState('');
  const { conditions, modality, order } = question;
  const change = (part: Partial<typeof question>): void => {
    setQuestion({ ...question, ...part });
    setError('');
    onFinding();
  };
  const submit = (event: Event): void => {
    event.preventDefault();
    try {
      onFinding(answer(recording, conditions, modality, order as Order));
    } catch (thrown) {
      setError(messageOf(thrown));
    }
  };
  const instant = modality === 'instantaneously';
  return (
    <form class="card" onSubmit={submit} aria-label="Question">
      {conditions.map((condition, index) => {
        const edit = (part: Partial<Condition>): void =>
          change({ conditions: conditions.with(index, { ...condition, ...part }) });
        const n = index + 1;
        return (
          <div class="bar" key={index}>
            <span class="muted joiner">{index === 0 ? 'Is' : 'and'}</span>
            <Choice
              label={`Service ${n}`}
              options={names}
              value={condition.subject}
              onPick={(subject) => edit(about(subject))}
            />
            <Choice
              label={`Variable ${n}`}
              options={subjects.get(condition.subject) ?? []}
              value={condition.variable}
              onPick={(variable) => edit({ variable })}
            />
            <Choice
              label={`Comparison ${n}`}
              options={Object.keys(COMPARISONS)}
              value={condition.comparison}
              onPick={(comparison) => edit({ comparison })}
            />
            <input
              aria-label={`JSON value ${n}`}
              value={condition.value}
              onInput={(event) => edit({ value: event.currentTarget.value })}
            />
            {conditions.length > 1 && (
              <button
                type="button"
                aria-label={`Remove condition ${n}`}
                onClick={() => change({ conditions: conditions.toSpliced(index, 1) })}
              >
                Remove
              </button>
            )}
          </div>
        );
      })}
      <div class="bar">
        <button
          type="button"
          onClick={() => change({ conditions: [...conditions, fresh(conditions.length)] })}
        >
          Add condition
        </button>
        <Choice
          label="Modality"
          options={['possibly', 'definitely', 'instantaneously']}
          value={modality}
          onPick={(modality) => change({ modality })}
        />
        <span class="muted">ordered by</span>
        <Choice
          label="Order"
          options={['messages', 'clocks', 'both']}
          value={instant ? 'clocks' : order}
          disabled={instant}
          onPick={(order) => change({ order })}
        />
        <button type="submit">Ask</button>
      </div>
      {error && <p role="alert">{plain(error)}</p>}
    </form>
  );
}

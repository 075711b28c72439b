import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import type { Place, RecordedMessage, Recording } from '../protocol/recording.js';
import { counted } from '../report/columns.js';
import { plain } from '../report/terminal.js';
import { Arrow, SpaceTime, shortened, yOf } from './space-time.js';
import { crossingsOf, timelineOf } from './timeline.js';

/** How many events, and how many messages, are drawn at once. */
const WINDOW = 200;
const ARROWS = 500;

function describe({ instances, messages }: Recording, [row, index]: Place): string {
  const { service, events } = instances[row] as Recording['instances'][number];
  const { time, set = {} } = events[index] as (typeof events)[number];
  const here = (end?: Place): boolean => end?.[0] === row && end[1] === index;
  const parts = [
    ...Object.entries(set).map(([name, value]) => `${name} = ${JSON.stringify(value)}`),
    ...messages.filter((m) => here(m.received)).map((m) => `receives ${m.kind} ${m.name}`),
    ...messages.filter((m) => here(m.sent)).map((m) => `sends ${m.kind} ${m.name}`),
  ];
  const when = time.map((ms) => ms.toFixed(1)).join(' to ');
  return shortened(`${service}, ${when} ms: ${parts.join('; ') || 'no change'}`, 2000);
}

interface Props {
  recording: Recording;
  cut: number[] | undefined;
}

export function RecordingDiagram({ recording, cut }: Props): VNode {
  const timeline = useMemo(() => timelineOf(recording), [recording]);
  const crossings = useMemo(() => cut && crossingsOf(timeline, cut), [timeline, cut]);
  const { places, columns } = timeline;
  const card = useRef<HTMLDivElement>(null);
  const [first, setFirst] = useState(0);
  const [pointed, setPointed] = useState<Place>();
  const move = (to: number): void => {
    setFirst(Math.max(0, Math.min(Math.round(to), places.length - WINDOW)));
    setPointed(undefined);
  };
  useLayoutEffect(() => {
    if (!crossings) return;
    move(Math.max(...crossings) - WINDOW / 2);
    card.current?.scrollIntoView({ block: 'nearest' });
  }, [crossings]);

  const shown = places.slice(first, first + WINDOW);
  const last = first + shown.length - 1;
  const step = Math.max(28, 960 / (shown.length + 1));
  const xOf = (column: number): number =>
    (Math.max(-0.9, Math.min(column - first, shown.length - 0.1)) + 1) * step;
  const arrows = useMemo(() => {
    const columnOf = (end: Place | undefined, outside: number): number =>
      end ? (columns[end[0]]?.[end[1]] as number) : outside;
    const spanOf = (m: RecordedMessage): [number, number] => [
      columnOf(m.sent, -Infinity),
      columnOf(m.received, Infinity),
    ];
    return recording.messages
      .map((message) => ({ ...message, span: spanOf(message) }))
      .filter(
        ({ sent, received, span }) => (sent || received) && span[0] <= last && span[1] >= first,
      );
  }, [recording, first]);

  // One event is a tab stop, and the arrow keys reach the others.
  const walk = (event: KeyboardEvent): void => {
    const dot = event.currentTarget as SVGElement;
    if (event.key !== 'ArrowLeft' && event.key !== 'ArrowRight') return;
    event.preventDefault();
    const next = event.key === 'ArrowLeft' ? dot.previousSibling : dot.nextSibling;
    (next as SVGElement | null)?.focus();
  };

  return (
    <div class="card" ref={card}>
      <div class="bar">
        <span class="muted">
          {counted(places.length, 'event')}, {counted(recording.messages.length, 'message')}
          {arrows.length > ARROWS && `; ${arrows.length - ARROWS} arrows are left out here`}
        </span>
        {places.length > WINDOW && (
          <>
            <button type="button" onClick={() => move(first - WINDOW)}>
              Earlier
            </button>
            <input
              type="range"
              aria-label="First event shown"
              max={places.length - WINDOW}
              value={first}
              onInput={(event) => move(event.currentTarget.valueAsNumber)}
            />
            <button type="button" onClick={() => move(first + WINDOW)}>
              Later
            </button>
            <span class="muted">
              Showing {first + 1} to {last + 1}
            </span>
          </>
        )}
      </div>
      <SpaceTime
        key={first}
        rows={recording.instances.map((own) => ({ name: own.service, detail: own.instance }))}
        width={(shown.length + 1) * step}
        cut={
          crossings?.some((at) => at > first - 1 && at < last + 1) ? crossings.map(xOf) : undefined
        }
      >
        {arrows.slice(0, ARROWS).map(({ sent, received, span, kind, name }, index) => (
          <Arrow
            key={index}
            from={[xOf(span[0]), yOf(sent?.[0] ?? (received as Place)[0] - 0.4)]}
            to={[xOf(span[1]), yOf(received?.[0] ?? (sent as Place)[0] + 0.4)]}
            title={plain(`${kind} ${name}`)}
          />
        ))}
        <g>
          {shown.map((place, index) => (
            // biome-ignore lint/a11y/noStaticElementInteractions: an SVG shape cannot be a button
            <circle
              key={index}
              class={
                recording.instances[place[0]]?.events[place[1]]?.set ? 'event change' : 'event'
              }
              cx={xOf(first + index)}
              cy={yOf(place[0])}
              r="6"
              tabindex={place === (pointed ?? shown[0]) ? 0 : -1}
              aria-label={`Event ${first + index + 1}`}
              onFocus={() => setPointed(place)}
              onMouseEnter={() => setPointed(place)}
              onKeyDown={walk}
            />
          ))}
        </g>
      </SpaceTime>
      <p class="pointed" aria-live="polite">
        {pointed ? (
          <code>{describe(recording, pointed)}</code>
        ) : (
          <span class="muted">
            A filled event changes a variable. Point at one, or tab to it and use the arrow keys.
          </span>
        )}
      </p>
    </div>
  );
}

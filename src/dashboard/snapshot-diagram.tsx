import type { VNode } from 'preact';
import type { Snapshot } from '../protocol/snapshot.js';
import { counted } from '../report/columns.js';
import { plain } from '../report/terminal.js';
import { Arrow, SpaceTime, yOf } from './space-time.js';

const ARROWS = 20;
const WIDTH = 960;

/** Each row is a service, since a snapshot does not say which replica sent a message. */
export function SnapshotDiagram({ snapshot }: { snapshot: Snapshot }): VNode | null {
  const { instances, inTransit } = snapshot;
  const drawn = inTransit.slice(0, ARROWS);
  const services = instances.map(({ service }) => service);
  const names = [...new Set([...services, ...drawn.flatMap(({ from, to }) => [from, to])])];
  if (names.length === 0) return null;
  const rows = names.map((name) => {
    const replicas = services.filter((service) => service === name).length;
    return {
      name: name ?? 'unknown',
      detail: replicas ? counted(replicas, 'replica') : 'no agent',
    };
  });
  return (
    <div class="card">
      <SpaceTime rows={rows} width={WIDTH} cut={names.map(() => WIDTH / 2)}>
        {drawn.map(({ from, to, kind, name }, index) => {
          const lead = ((index + 1) / (drawn.length + 1)) * 400;
          const [x, y] = [WIDTH / 2 - 420 + lead, yOf(names.indexOf(from))];
          return (
            <g key={index}>
              <Arrow
                from={[x, y]}
                to={[x + 440, yOf(names.indexOf(to))]}
                title={plain(`${kind} ${name}`)}
              />
              <circle class="event" cx={x} cy={y} r="4" />
            </g>
          );
        })}
      </SpaceTime>
      <p class="muted">
        The dashed line is the cut. An arrow across it is a message in transit.
        {inTransit.length > ARROWS && ` The first ${ARROWS} of ${inTransit.length} are drawn.`}
      </p>
    </div>
  );
}

import type { VNode } from 'preact';
import type { AgentOverview } from '../protocol/overview.js';
import { plain } from '../report/terminal.js';
import { sumOf } from '../util/collections.js';
import { Table } from './table.js';

/** Replicas are not summed: one exhausted pool would hide among idle ones. */
export function Resources({ agents }: { agents: AgentOverview[] }): VNode {
  const resources = agents
    .flatMap(({ service, instance, overview }) => {
      const replicated = agents.some(
        (other) => other.service === service && other.instance !== instance,
      );
      const owner = replicated ? `${service} (${instance.slice(0, 6)})` : service;
      return (overview?.resources ?? []).map((one) => ({
        ...one,
        owner,
        use: one.capacity ? one.held / one.capacity : 0,
      }));
    })
    .sort((a, b) => b.waiters - a.waiters || b.use - a.use || a.owner.localeCompare(b.owner));
  const total = sumOf(agents, (agent) => agent.overview?.resourceCount ?? 0);
  return (
    <section aria-label="Resources">
      <h2>
        Resources{' '}
        <span class="muted">
          {total > resources.length ? `the busiest ${resources.length} of ${total}` : total}
        </span>
      </h2>
      <Table
        columns={['Resource', 'Service', 'In use', 'Waiting']}
        items={resources}
        empty="Pools, locks and limiters appear here once they are instrumented."
        cells={({ kind, name, owner, held, capacity, use, waiters }) => [
          plain(`${kind} "${name}"`),
          plain(owner),
          capacity === null ? (
            held
          ) : (
            <span key="use" class="use">
              <progress class={use >= 1 ? 'warn' : ''} value={use} aria-label="In use" /> {held} of{' '}
              {capacity}
            </span>
          ),
          <span key="waiters" class={waiters > 0 ? 'badge warn' : 'muted'}>
            {waiters}
          </span>,
        ]}
      />
    </section>
  );
}

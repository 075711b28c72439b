import { Initiator, type InitiatorOptions } from '../../initiator/initiator.js';
import type { Hello, ToAgent, ToCoordinator } from '../../protocol/messages.js';
import type { Cancel } from '../../util/clock.js';
import type { Enrolled } from './roll.js';
import type { Change, StreamHistory } from './stream-history.js';

/** An inherited incident is given up if none of its agents has joined by then. */
const LOST_AFTER_MS = 10_000;

interface Succession {
  history: StreamHistory;
  enrolled: Enrolled;
  /** Whether an agent can pass a wave on. One on a WebSocket cannot. */
  relays(instance: string): boolean;
  changed(change: Change): void;
}

/** Takes the agents that cannot relay out of a branch of the tree, and asks them directly. */
function regroup(to: string, message: ToAgent, { relays }: Succession): [string, ToAgent][] {
  if (message.type !== 'wave' || !message.route) return [[to, message]];
  const branch = [to, ...message.route.instances];
  const [head, ...instances] = branch.filter(relays);
  const sends = branch
    .filter((instance) => !relays(instance))
    .map((instance): [string, ToAgent] => [instance, { ...message, route: undefined }]);
  if (head) sends.push([head, { ...message, route: { ...message.route, instances } }]);
  return sends;
}

/** A leader's initiator. It runs waves as a tree, and goes on where the last leader stopped. */
export class FleetInitiator extends Initiator {
  readonly #inherited: Set<Change>;
  readonly #cancelGivingUp: Cancel;

  constructor(
    options: InitiatorOptions,
    private readonly succession: Succession,
  ) {
    // An incident's notices, which carry its anchors, go out just before it is announced.
    let noticed: Change | undefined;
    super({
      ...options,
      topology: 'tree',
      send: (to, message) => {
        if (message.type === 'notice') {
          if (noticed?.incident !== message.incident)
            noticed = { incident: message.incident, anchors: [] };
          noticed.anchors.push([to, message.anchors]);
        }
        for (const [instance, part] of regroup(to, message, succession))
          options.send(instance, part);
      },
      onIncident: (incident) => {
        succession.changed(noticed?.incident === incident ? noticed : { incident, anchors: [] });
        noticed = undefined;
      },
    });
    for (const agent of succession.enrolled) {
      this.roster.add({ ...agent, addresses: [], silent: true }, true);
      this.roster.remove(agent.instance, 'silent');
    }
    this.#inherited = new Set(succession.history.open());
    this.#cancelGivingUp = options.clock.after(LOST_AFTER_MS, () => {
      const resolvedAt = new Date(options.clock.wall()).toISOString();
      const found = new Set(this.incidents.map(({ id }) => id));
      for (const { incident } of this.#inherited) {
        if (found.has(incident.id)) continue;
        const lost = { ...incident, resolvedAt, resolution: 'lost' } as const;
        succession.changed({ incident: lost, anchors: [] });
      }
      this.#inherited.clear();
    });
  }

  override join(hello: Omit<Hello, 'type' | 'version'>): void {
    super.join(hello);
    for (const change of this.#inherited) {
      const anchors = change.anchors.find(([instance]) => instance === hello.instance)?.[1];
      if (!anchors?.length) continue;
      this.#inherited.delete(change);
      // From here on it is resolved like any other: when one of these anchors is gone.
      super.receive(hello.instance, { type: 'found', incident: change.incident, anchors });
    }
  }

  override receive(instance: string, message: Exclude<ToCoordinator, Hello>): void {
    const over = message.type === 'found' && message.incident.resolvedAt !== undefined;
    if (!over || this.succession.history.isNews(message.incident)) super.receive(instance, message);
  }

  override close(): void {
    this.#cancelGivingUp();
    super.close();
  }
}

import { INITIATOR_DEFAULTS, Initiator } from '../initiator/initiator.js';
import { WELCOME } from '../protocol/messages.js';
import type { Clock } from '../util/clock.js';
import { defer } from './system-clock.js';
import type { Session, Uplink, UplinkHost } from './uplink.js';

/** A coordinator inside the agent's own process. Messages arrive later, as on a network. */
export class EmbeddedUplink implements Uplink {
  readonly initiator: Initiator;
  readonly #session: Session;
  #closed = false;

  constructor(host: UplinkHost, clock: Clock) {
    const hello = host.hello();
    const deliver = (receive: () => void): void =>
      defer(() => {
        try {
          if (!this.#closed) receive();
        } catch (error) {
          host.fault(error);
        }
      });
    this.initiator = new Initiator({
      ...INITIATOR_DEFAULTS,
      clock,
      // The agent hears of its incidents by notice, as it would from a remote coordinator.
      onIncident: () => undefined,
      send: (_, message) => {
        if (message.type !== 'welcome') deliver(() => this.#session.receive(undefined, message));
      },
    });
    this.#session = host.joined((_, message) => {
      if (message.type !== 'wave') deliver(() => this.initiator.receive(hello.instance, message));
    }, WELCOME);
    this.initiator.join(hello);
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.initiator.close();
    this.#session.close();
  }
}

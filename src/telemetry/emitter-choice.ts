import type { Found } from '../protocol/messages.js';
import {
  AGENT,
  COORDINATOR,
  type Nominations,
  SIGNALS,
  type Signal,
} from '../protocol/telemetry.js';
import { exportedSignals } from './sdk.js';

/** Coordinators do not know of each other, so an agent picks the one that emits its incidents. */
export class EmitterChoice {
  /** By session, in the order of their first offer. The first to offer a signal keeps it. */
  readonly #offers = new Map<object, readonly Signal[]>();

  choose(session: object, offered: readonly Signal[] = []): Nominations | undefined {
    if (offered.length > 0) this.#offers.set(session, offered);
    else this.#offers.delete(session);
    const own = exportedSignals();
    const nominations: Nominations = {};
    for (const signal of SIGNALS) {
      if (own.includes(signal)) nominations[signal] = AGENT;
      else if (this.#picked(signal) === session) nominations[signal] = COORDINATOR;
    }
    return Object.keys(nominations).length > 0 ? nominations : undefined;
  }

  /** Leaves to one coordinator what this agent found alone and could not emit. */
  handOver(found: Found, session: object, fallback: object | undefined): Found {
    const telemetry = { ...found.incident.telemetry };
    for (const signal of SIGNALS) {
      if ((this.#picked(signal) ?? fallback) === session) telemetry[signal] ??= COORDINATOR;
    }
    return { ...found, incident: { ...found.incident, telemetry } };
  }

  forget(session: object): void {
    this.#offers.delete(session);
  }

  #picked(signal: Signal): object | undefined {
    return [...this.#offers].find(([, offered]) => offered.includes(signal))?.[0];
  }
}

import type { Incident } from '../protocol/incident.js';
import { DEADLOCK_WATCH, type Hello, type ToCoordinator } from '../protocol/messages.js';
import { groupBy } from '../util/collections.js';
import { DeadlockWatch, type Reach } from './deadlock-watch.js';
import { type Algorithm, Evaluator } from './evaluator.js';
import { IncidentBook, type OpenIncident } from './incident-book.js';
import { Roster } from './roster.js';
import { Waves, type WavesOptions } from './waves.js';

export interface InitiatorOptions extends WavesOptions {
  algorithm: Algorithm;
  reach: Reach;
  /** An incident was raised or, with `resolvedAt`, resolved. */
  onIncident: (incident: Incident) => void;
}

export const INITIATOR_DEFAULTS = {
  topology: 'star',
  algorithm: 'bounded',
  reach: 'all',
  waveTimeoutMs: 1000,
} as const;

/** All that a coordinator decides. The server, the embedded one and the simulator are shells on it. */
export class Initiator {
  readonly roster = new Roster();
  readonly #waves: Waves;
  readonly #book: IncidentBook;
  readonly #deadlocks: Evaluator;

  constructor(private readonly options: InitiatorOptions) {
    const { clock, reach, algorithm } = options;
    this.#waves = new Waves(this.roster, options);
    this.#book = new IncidentBook(clock, this.roster, (entry) => this.#announce(entry));
    const watch = new DeadlockWatch(this.roster, this.#book, reach);
    this.#deadlocks = new Evaluator(DEADLOCK_WATCH, watch, this.#waves, clock, algorithm);
  }

  get evaluations(): number {
    return this.#deadlocks.evaluations;
  }

  get incidents(): Incident[] {
    return [...this.#book.open.values()].map((entry) => entry.incident);
  }

  join({ instance, service, addresses }: Omit<Hello, 'type' | 'version'>): void {
    this.roster.members.set(instance, { instance, service, addresses, silent: false });
    // It may have missed them while it was away.
    for (const entry of this.#book.open.values()) this.#notify(entry, instance);
    this.#deadlocks.request([instance]);
  }

  leave(instance: string): void {
    if (!this.roster.members.delete(instance)) return;
    this.#waves.left(instance);
  }

  /** Any sign of life, a heartbeat included. */
  heard(instance: string): void {
    const member = this.roster.members.get(instance);
    if (!member?.silent) return;
    member.silent = false;
    this.#deadlocks.request([instance]);
  }

  receive(instance: string, message: Exclude<ToCoordinator, Hello>): void {
    const member = this.roster.members.get(instance);
    if (!member) return;
    this.heard(instance);
    switch (message.type) {
      case 'reply':
        this.#waves.receive(message);
        break;
      case 'request':
        if (message.watch === DEADLOCK_WATCH) this.#deadlocks.request([instance]);
        break;
      case 'listening':
        member.addresses = message.addresses;
        // A call may have been traced to the wrong replica before this was known.
        if (this.options.reach === 'reachable') this.#deadlocks.request([instance]);
        break;
    }
  }

  /** Evaluates now, over every agent. */
  check(done: () => void): void {
    this.#deadlocks.check(this.roster.members.keys(), done);
  }

  close(): void {
    this.#waves.close();
    this.#deadlocks.close();
  }

  #announce(entry: OpenIncident): void {
    this.#notify(entry);
    this.options.onIncident(entry.incident);
  }

  #notify({ incident, anchors, victim }: OpenIncident, only?: string): void {
    const own = groupBy(anchors.keys(), (anchor) => anchors.get(anchor));
    const parts = [...incident.tasks, ...incident.resources];
    for (const instance of new Set(parts.map((part) => part.instance))) {
      if ((only ?? instance) !== instance || !this.roster.members.has(instance)) continue;
      this.options.send(instance, {
        type: 'notice',
        incident,
        anchors: own.get(instance) ?? [],
        victim: anchors.get(victim ?? '') === instance ? victim : undefined,
      });
    }
  }
}

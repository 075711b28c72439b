import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { DEADLOCK_WATCH, type Hello, type ToCoordinator } from '../protocol/messages.js';
import type { Cancel } from '../util/clock.js';
import { groupBy } from '../util/collections.js';
import { DeadlockWatch, type Reach } from './deadlock-watch.js';
import { type Algorithm, Evaluator } from './evaluator.js';
import { IncidentBook, type OpenIncident } from './incident-book.js';
import type { Predicate } from './predicate.js';
import { PredicateWatch, type WatchListener } from './predicate-watch.js';
import { type Departure, Roster } from './roster.js';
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

/** The least time between two evaluations that find nothing. A query has someone waiting on it. */
const DEADLOCK_PACE_MS = 100;
const QUERY_PACE_MS = 20;

/** All that a coordinator decides. The server, the embedded one and the simulator are shells on it. */
export class Initiator {
  readonly roster: Roster;
  readonly #waves: Waves;
  readonly #book: IncidentBook;
  readonly #deadlocks: Evaluator;
  readonly #queries = new Map<string, { evaluator: Evaluator; listener: WatchListener }>();
  #lastQuery = 0;
  #closed = false;

  constructor(private readonly options: InitiatorOptions) {
    const { clock, reach, algorithm } = options;
    this.roster = new Roster(clock);
    this.#waves = new Waves(this.roster, options);
    this.#book = new IncidentBook(clock, this.roster, (entry) => this.#announce(entry));
    const watch = new DeadlockWatch(this.roster, this.#book, reach);
    this.#deadlocks = new Evaluator(
      DEADLOCK_WATCH,
      watch,
      this.#waves,
      clock,
      algorithm,
      DEADLOCK_PACE_MS,
    );
  }

  get evaluations(): number {
    return this.#deadlocks.evaluations;
  }

  get incidents(): Incident[] {
    return [...this.#book.open.values()].map((entry) => entry.incident);
  }

  join({ instance, service, addresses, rejoining }: Omit<Hello, 'type' | 'version'>): void {
    this.roster.add({ instance, service, addresses, silent: false }, rejoining === true);
    this.#requery();
    // It may have missed them while it was away.
    for (const entry of this.#book.open.values()) this.#notify(entry, instance);
    this.#deadlocks.request([instance]);
  }

  leave(instance: string, departure: Departure): void {
    if (!this.roster.remove(instance, departure)) return;
    this.#waves.left(instance);
    this.#requery();
  }

  /** Any sign of life, a heartbeat included. */
  heard(instance: string): void {
    const member = this.roster.members.get(instance);
    if (!member?.silent) return;
    member.silent = false;
    this.#requery();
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
        else this.#queries.get(message.watch)?.evaluator.requestFrom(instance);
        break;
      case 'goodbye':
        this.leave(instance, { goodbye: message.tallies });
        break;
      case 'listening':
        this.roster.readdress(member, message.addresses);
        // A call may have been traced to the wrong replica before this was known.
        if (this.options.reach === 'reachable') this.#deadlocks.request([instance]);
        break;
    }
  }

  /** Evaluates now, over every agent. */
  check(done: () => void): void {
    this.#deadlocks.check(this.roster.members.keys(), done);
  }

  /** Watches until the predicate is found, it throws, or the result is called. */
  detect(predicate: Predicate, listener: WatchListener): Cancel {
    if (this.#closed) throw new Error('the coordinator is closed');
    if (this.#queries.size >= LIMITS.watches) {
      throw new Error(`expected at most ${LIMITS.watches} queries at once`);
    }
    const { clock, algorithm, send } = this.options;
    const id = `query ${++this.#lastQuery}`;
    const cancel = (): void => {
      if (!this.#queries.delete(id)) return;
      evaluator.close();
      for (const instance of this.roster.members.keys())
        send(instance, { type: 'unwatch', watch: id });
    };
    const ending =
      <T>(report: (outcome: T) => void) =>
      (outcome: T): void => {
        cancel();
        report(outcome);
      };
    const watch = new PredicateWatch(predicate, this.roster, {
      found: ending(listener.found),
      failed: ending(listener.failed),
      progress: listener.progress,
    });
    const evaluator = new Evaluator(id, watch, this.#waves, clock, algorithm, QUERY_PACE_MS);
    this.#queries.set(id, { evaluator, listener });
    evaluator.request();
    return cancel;
  }

  #requery(): void {
    for (const { evaluator } of this.#queries.values()) evaluator.request();
  }

  close(): void {
    this.#closed = true;
    for (const { evaluator, listener } of [...this.#queries.values()]) {
      evaluator.close();
      listener.failed(new Error('the coordinator is closed'));
    }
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

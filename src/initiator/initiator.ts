import { DeadlockWatch, type DeadlockWatchOptions } from '../detection/findings/deadlock-watch.js';
import { IncidentBook, type OpenIncident } from '../detection/findings/incident-book.js';
import { Withdrawals } from '../detection/findings/withdrawals.js';
import type { Predicate } from '../detection/predicates/predicate.js';
import { PredicateWatch, type WatchListener } from '../detection/predicates/predicate-watch.js';
import { type Algorithm, Evaluator, type Watch } from '../detection/waves/evaluator.js';
import { type Departure, Roster } from '../detection/waves/roster.js';
import { Waves, type WavesOptions } from '../detection/waves/waves.js';
import { understands } from '../protocol/capabilities.js';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { DEADLOCK_WATCH, type Hello, type ToCoordinator } from '../protocol/messages.js';
import type { AgentOverview, OverviewQuery } from '../protocol/overview.js';
import type { Recording, RecordSettings } from '../protocol/recording.js';
import type { Snapshot, SnapshotSettings } from '../protocol/snapshot.js';
import { runRecording } from '../slicing/recording-run.js';
import { SliceWaves } from '../slicing/slice-waves.js';
import { runSnapshot, type ServiceHandled } from '../slicing/snapshot-run.js';
import { withEmitters } from '../telemetry/emitters.js';
import type { Cancel } from '../util/clock.js';
import { groupBy } from '../util/collections.js';

export interface InitiatorOptions extends WavesOptions, Omit<DeadlockWatchOptions, 'withEmitters'> {
  algorithm: Algorithm;
  /** An incident was raised or, with `resolvedAt`, resolved. */
  onIncident: (incident: Incident) => void;
  onMessage?: (message: ToCoordinator) => void;
}

export const INITIATOR_DEFAULTS = {
  topology: 'star',
  algorithm: 'bounded',
  reach: 'all',
  waveTimeoutMs: 1000,
} as const;

/** The least time between two evaluations that find nothing. It is less if a caller is waiting. */
const DEADLOCK_PACE_MS = 100;
const QUERY_PACE_MS = 20;

/** All that a coordinator decides. The server, the embedded coordinator and the simulator wrap it. */
export class Initiator {
  readonly roster: Roster;
  readonly #waves: Waves;
  readonly #book: IncidentBook;
  readonly #withdrawals: Withdrawals;
  readonly #watch: DeadlockWatch;
  readonly #deadlocks: Evaluator;
  readonly #queries = new Map<string, { evaluator: Evaluator; listener: WatchListener }>();
  readonly #recordings = new Set<(error: Error) => void>();
  #lastQuery = 0;
  #closed = false;

  constructor(private readonly options: InitiatorOptions) {
    const { clock, reach, signals } = options;
    this.roster = new Roster(clock);
    this.#waves = new Waves(this.roster, options);
    this.#book = new IncidentBook(clock, this.roster, (entry) => this.#announce(entry));
    this.#withdrawals = new Withdrawals(clock, this.#book, (entry) => this.#notify(entry));
    const watchOptions = { reach, signals, withEmitters };
    this.#watch = new DeadlockWatch(this.roster, this.#book, this.#withdrawals, watchOptions);
    this.#deadlocks = this.#evaluator(DEADLOCK_WATCH, this.#watch, DEADLOCK_PACE_MS);
  }

  get evaluations(): number {
    return this.#deadlocks.evaluations;
  }

  get incidents(): Incident[] {
    return this.#book.incidents;
  }

  join(hello: Omit<Hello, 'type' | 'version'>): void {
    const { instance, service, addresses, capabilities, rejoining = false } = hello;
    this.roster.add({ instance, service, addresses, capabilities, silent: false }, rejoining);
    this.#requery();
    // The agent may have missed these incidents while it was away.
    for (const entry of this.#book.open.values()) this.#notify(entry, instance);
    this.#withdrawals.tellAgain();
    this.#deadlocks.requestAfterRest([instance]);
  }

  leave(instance: string, departure: Departure): void {
    if (!this.roster.remove(instance, departure)) return;
    this.#waves.left(instance);
    this.#requery();
  }

  /** Notes a sign of life from an agent, such as a heartbeat. */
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
    this.options.onMessage?.(message);
    this.heard(instance);
    switch (message.type) {
      case 'reply':
        this.#waves.receive(message);
        break;
      case 'request':
        this.#watch.suggest(message.keys ?? []);
        if (message.watch === DEADLOCK_WATCH) this.#deadlocks.request([instance]);
        else this.#queries.get(message.watch)?.evaluator.requestFrom(instance);
        break;
      case 'ask': {
        const { id, settings } = message;
        const { send } = this.options;
        this.snapshot(
          settings,
          (snapshot) => send(instance, { type: 'answered', id, snapshot }),
          (error) => send(instance, { type: 'answered', id, error: error.message }),
        );
        break;
      }
      case 'found':
        this.#book.adopt(message.incident, new Map(message.anchors.map((id) => [id, instance])));
        this.#deadlocks.request([instance]);
        break;
      case 'goodbye':
        this.leave(instance, message.disabled ? 'silent' : { goodbye: message.tallies });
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

  /** Reads an overview of every agent, in one wave. */
  overview(overview: OverviewQuery, done: (agents: AgentOverview[]) => void): void {
    this.#waves.start({ watch: 'overview', query: { overview } }, ({ reports }) => {
      const answers = new Map(reports.map((report) => [report.instance, report.overview]));
      const agents = [...this.roster.members.values()].map(({ service, instance }) => ({
        service,
        instance,
        overview: answers.get(instance),
      }));
      done(agents);
    });
  }

  /** Watches until the predicate holds or throws, or until the returned function is called. */
  detect(predicate: Predicate, listener: WatchListener): Cancel {
    const refusal = this.#refusal(this.#queries.size, LIMITS.watches);
    if (refusal) {
      listener.failed(refusal);
      return () => undefined;
    }
    const id = `query ${++this.#lastQuery}`;
    const cancel = (): void => {
      if (!this.#queries.delete(id)) return;
      evaluator.close();
      this.#unwatch(id);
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
    const evaluator = this.#evaluator(id, watch, QUERY_PACE_MS);
    this.#queries.set(id, { evaluator, listener });
    evaluator.request();
    return cancel;
  }

  snapshot(
    settings: SnapshotSettings,
    done: (snapshot: Snapshot, handled: ServiceHandled[]) => void,
    failed: (error: Error) => void,
  ): Cancel {
    return this.#slicing((begin, finish) => runSnapshot(settings, begin, finish), done, failed);
  }

  record(
    settings: RecordSettings,
    done: (recording: Recording) => void,
    failed: (error: Error) => void,
  ): Cancel {
    return this.#slicing((begin, finish) => runRecording(settings, begin(), finish), done, failed);
  }

  /** Runs something that records slices, and stops the recording if it fails or is cancelled. */
  #slicing<T extends unknown[]>(
    run: (begin: () => SliceWaves, done: (...result: T) => void) => void,
    done: (...result: T) => void,
    failed: (error: Error) => void,
  ): Cancel {
    let current: { id: string; waves: SliceWaves } | undefined;
    const cancel = (): void => {
      if (!this.#recordings.delete(fail) || !current) return;
      current.waves.cancel();
      this.#unwatch(current.id);
    };
    const fail = (error: Error): void => {
      cancel();
      failed(error);
    };
    const begin = (): SliceWaves => {
      const id = `slices ${++this.#lastQuery}`;
      current = {
        id,
        waves: new SliceWaves(id, this.#waves, this.roster, this.options.clock, fail),
      };
      return current.waves;
    };
    const refusal = this.#refusal(this.#recordings.size, LIMITS.recordings);
    if (refusal) failed(refusal);
    else {
      this.#recordings.add(fail);
      run(begin, (...result) => {
        this.#recordings.delete(fail);
        done(...result);
      });
    }
    return cancel;
  }

  #evaluator(id: string, watch: Watch, paceMs: number): Evaluator {
    const { clock, algorithm } = this.options;
    return new Evaluator(id, watch, this.#waves, clock, algorithm, paceMs);
  }

  #refusal(running: number, limit: number): Error | undefined {
    if (this.#closed) return new Error('the coordinator is closed');
    return running < limit ? undefined : new Error(`expected at most ${limit} of these at once`);
  }

  #unwatch(watch: string): void {
    for (const instance of this.roster.members.keys())
      this.options.send(instance, { type: 'unwatch', watch });
  }

  #requery(): void {
    for (const { evaluator } of this.#queries.values()) evaluator.requestAfterRest();
  }

  close(): void {
    this.#closed = true;
    for (const { evaluator, listener } of [...this.#queries.values()]) {
      evaluator.close();
      listener.failed(new Error('the coordinator is closed'));
    }
    for (const fail of [...this.#recordings]) fail(new Error('the coordinator is closed'));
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
      const member = this.roster.members.get(instance);
      if ((only ?? instance) !== instance || !member) continue;
      if (!understands(member.capabilities, incident.kind)) continue;
      this.options.send(instance, {
        type: 'notice',
        incident,
        anchors: own.get(instance) ?? [],
        victim: anchors.get(victim ?? '') === instance ? victim : undefined,
      });
    }
  }
}

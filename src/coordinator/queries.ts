import type { Detection, Predicate } from '../detection/predicates/predicate.js';
import { partsOf } from '../detection/predicates/predicate-watch.js';
import type { Initiator } from '../initiator/initiator.js';
import type { Recording } from '../protocol/recording.js';
import type { Snapshot, SnapshotSettings } from '../protocol/snapshot.js';
import {
  checkRecordSettings,
  checkSnapshotSettings,
  RECORD_OPTIONS,
  SNAPSHOT_OPTIONS,
} from '../slicing/settings.js';
import type { ServiceHandled } from '../slicing/snapshot-run.js';
import { spanOver, spanOverSnapshot } from '../telemetry/spans.js';
import { Arguments } from '../util/arguments.js';
import type { Cancel } from '../util/clock.js';
import { ignore, messageOf } from '../util/errors.js';
import type {
  DrainedOptions,
  Invariant,
  RecordOptions,
  SnapshotOptions,
  VirtualTimeOptions,
  WaitingOptions,
} from './coordinator-api.js';
import { isPredicate, servicesOf, stable, terminated } from './predicates.js';
import { type Outcomes, repeatSnapshots, virtualTimeOf } from './snapshots.js';
import { checkWaiting, VIRTUAL_TIME_OPTIONS, type Waiter, waitFor } from './waiting.js';

const PAUSE_MIN_MS = 10;
const PAUSE_MAX_MS = 500;
const INVARIANT_INTERVAL_MS = 1000;

export function checkInvariant(check: Arguments, name: string, invariant: Invariant): void {
  check.text('name', name);
  check.options(invariant, ['test', 'intervalMs', ...SNAPSHOT_OPTIONS]);
  check.callback('test', invariant.test);
  check.optional('duration', invariant, 'intervalMs');
  checkSnapshotSettings(check, invariant);
}

/** The questions that a coordinator answers, as promises over its initiator. */
export class Queries {
  readonly #running = new Set<(error: Error) => void>();
  #closed = false;

  constructor(
    private readonly initiator: Initiator,
    private readonly predicates: ReadonlyMap<string, Predicate>,
  ) {}

  async drained(options: DrainedOptions = {}): Promise<void> {
    const check = checkWaiting('drained', options, ['services']);
    const predicate = terminated({ services: servicesOf(check, options) });
    await this.#detect(check.caller, predicate, options, 'drained');
  }

  async detect(
    predicate: Predicate | string | ((snapshot: Snapshot) => boolean),
    options: WaitingOptions = {},
  ): Promise<Detection> {
    const check = new Arguments('coordinator.detect');
    const given = typeof predicate === 'function' ? stable(predicate) : predicate;
    const found = typeof given === 'string' ? this.predicates.get(given) : given;
    const names = [...this.predicates.keys()].join(', ') || 'it has none';
    const expected = `a predicate, or the name of one of the coordinator's (${names})`;
    check.expect(isPredicate(found), expected, predicate);
    checkWaiting('detect', options, []);
    const name = typeof given === 'string' ? given : given.kind;
    return this.#detect(check.caller, found as Predicate, options, name);
  }

  snapshot(options: SnapshotOptions = {}): Promise<Snapshot> {
    return spanOverSnapshot(() => this.#snapshot(options));
  }

  #detect(
    caller: string,
    predicate: Predicate,
    options: WaitingOptions,
    name: string,
  ): Promise<Detection> {
    return spanOver(
      'detection',
      () => waitFor<Detection>(caller, options, (waiter) => this.#watch(predicate, waiter)),
      () => ({ 'stillpoint.predicate': name }),
    );
  }

  /** Takes a snapshot without emitting a span, as predicates and invariants take many. */
  async #snapshot(
    options: SnapshotOptions,
    hear?: (handled: ServiceHandled[]) => void,
  ): Promise<Snapshot> {
    const check = checkWaiting('snapshot', options, SNAPSHOT_OPTIONS);
    const settings = checkSnapshotSettings(check, options);
    return waitFor(check.caller, options, ({ resolve, reject }) => {
      const done = (snapshot: Snapshot, handled: ServiceHandled[]): void => {
        hear?.(handled);
        resolve(snapshot);
      };
      return this.initiator.snapshot(settings, done, reject);
    });
  }

  async record(options: RecordOptions): Promise<Recording> {
    const check = checkWaiting('record', options, RECORD_OPTIONS);
    const settings = checkRecordSettings(check, options);
    return waitFor(check.caller, options, ({ resolve, reject, progress }) => {
      progress(['the recording has not ended']);
      return this.initiator.record(settings, resolve, reject);
    });
  }

  async virtualTime(options: VirtualTimeOptions = {}): Promise<number> {
    const check = checkWaiting('virtualTime', options, VIRTUAL_TIME_OPTIONS);
    check.optional('text', options, 'clock');
    const { clock = 'clock', ...rest } = options;
    let handled: ServiceHandled[] = [];
    const snapshot = await spanOverSnapshot(() =>
      this.#snapshot(rest, (heard) => {
        handled = heard;
      }),
    );
    try {
      return virtualTimeOf(snapshot, clock, handled);
    } catch (error) {
      throw new Error(`${check.caller}: ${messageOf(error)}`);
    }
  }

  /** Tests one snapshot after another until the result is called, whatever comes of each. */
  invariant(invariant: Invariant, outcomes: Outcomes): Cancel {
    const { test, intervalMs = INVARIANT_INTERVAL_MS, ...settings } = invariant;
    return this.#track(
      ignore,
      repeatSnapshots(this.#taker(settings), test, () => intervalMs, outcomes),
    );
  }

  close(): void {
    this.#closed = true;
    for (const fail of [...this.#running]) fail(new Error('the coordinator is closed'));
  }

  #taker(settings: SnapshotSettings): (signal: AbortSignal) => Promise<Snapshot> {
    return (signal) => this.#snapshot({ ...settings, signal });
  }

  #track(reject: (error: Error) => void, cancel: Cancel): Cancel {
    const stop = (): void => {
      this.#running.delete(fail);
      cancel();
    };
    const fail = (error: Error): void => {
      stop();
      reject(error);
    };
    this.#running.add(fail);
    if (this.#closed) this.close();
    return stop;
  }

  #watch(predicate: Predicate, { resolve, reject, progress }: Waiter<Detection>): Cancel {
    const detectedAt = (): string => new Date().toISOString();
    if (predicate.kind === 'stable') {
      const pauseMs = (round: number): number =>
        Math.min(PAUSE_MAX_MS, PAUSE_MIN_MS * 1.2 ** round);
      const cancel = repeatSnapshots(this.#taker(predicate.settings), predicate.test, pauseMs, {
        judged: (snapshot, held) => {
          if (held) resolve({ detectedAt: detectedAt(), instances: snapshot.instances, snapshot });
          else progress(['the predicate is false']);
        },
        unknown: progress,
        failed: reject,
      });
      return this.#track(reject, cancel);
    }
    if (!('parts' in predicate) || partsOf(predicate).every((part) => part.kind !== 'stable')) {
      const found = (instances: Detection['instances']): void =>
        resolve({ detectedAt: detectedAt(), instances });
      return this.initiator.detect(predicate, { found, failed: reject, progress });
    }
    // Snapshots share no waves with the other parts, so each branch runs by itself.
    const open = new Set(predicate.parts.keys());
    const cancels = predicate.parts.map((part, index) =>
      this.#watch(part, {
        resolve: (detection) => {
          cancels[index]?.();
          open.delete(index);
          if (predicate.kind === 'any' || open.size === 0) resolve(detection);
        },
        reject,
        progress,
      }),
    );
    return () => {
      for (const cancel of cancels) cancel();
    };
  }
}

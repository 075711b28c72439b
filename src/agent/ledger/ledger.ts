import { LIMITS, shorten } from '../../protocol/limits.js';
import type { UnstampedTally } from '../../protocol/state.js';
import type { Clock } from '../../util/clock.js';
import { Recent, trim } from '../../util/collections.js';
import type { RelevantEvent } from '../api/adapter-api.js';
import type { Recorder } from '../recording/recorder.js';
import type { ChannelRecord, LaneRecord, QueueRecord } from './channel.js';
import { anyOf } from './few.js';
import { List, type ListNode } from './list.js';
import type { NameIndex } from './name-index.js';
import type { HoldRecord, ResourceRecord } from './resource.js';
import { Stamps } from './stamps.js';
import type { TaskRecord, WaitRecord } from './task.js';
import type { VariableRecord } from './variable.js';

/** A request can outlive its call by as long as the network takes, which this is meant to exceed. */
export const ABANDONED_MS = 2000;
export const ABANDONED_MAX = 1000;

export type Label = string | (() => string);
export type RelevantFilter = (event: RelevantEvent) => boolean;

export interface Observer {
  /** A contended resource has changed, or one of its holders has. */
  resourceChanged(resource: ResourceRecord): void;
  armedTaskChanged(task: TaskRecord): void;
  /** A hold answers to more keys than it did when a wave may last have asked. */
  claimWidened(hold: HoldRecord): void;
}

/** Calls a function of an adapter's. If it throws, its answer is unknown. */
export function attempt<T>(fn: (() => T) | undefined): T | undefined {
  try {
    return fn?.();
  } catch {
    return undefined;
  }
}

/** `options[key]`. If that is a function, it is called as a method, so options can be a class's instance. */
export function bound<T extends object, K extends keyof T>(options: T, key: K): T[K] {
  const value = options[key];
  return typeof value === 'function' ? value.bind(options) : value;
}

export function textOf(label: Label): string {
  return shorten(typeof label === 'string' ? label : String(attempt(label) ?? '(unnamed)'));
}

/**
 * An agent's books: its tasks, waits, resources and holds. They are pure, so the simulator keeps the
 * same ones. One counter gives both ids and versions; an entry is dirty for an initiator if its
 * version is past the one that initiator last read. So a change that is changed back still shows.
 */
export class Ledger {
  version = 0;
  /** The version at the last change that was work, which that of a variable is not. */
  activeVersion = 0;
  /** The version at the latest wave, whoever sent it. */
  lastRead = 0;
  /** Tasks that are running, or have ended and left a wait behind. */
  readonly tasks = new List<TaskRecord>();
  /** Those of them that a wave has reached. */
  readonly attended = new Set<TaskRecord>();
  /** Waits begun outside any task. */
  readonly looseWaits = new Set<WaitRecord>();
  /** Work that no task or wait stands for, by its label. It counts for termination alone. */
  readonly work = new List<string>();
  /** Waits that are linked to a handler. */
  readonly linked = new List<WaitRecord>();
  readonly indexes = new Map<'keys' | 'aliases', NameIndex<TaskRecord>>();
  /** Of the linked waits. Like the handlers' indexes, it is there only while waves ask. */
  callers: NameIndex<WaitRecord> | undefined = undefined;
  /** Resources at which someone waits for slots that are not free. */
  readonly contended = new Set<ResourceRecord>();
  /** Holds that may answer to a shared lock's key. */
  readonly claims = new Set<HoldRecord>();
  /** The shared locks that someone here waits for, by id. */
  readonly sharedLocks = new Map<string, ResourceRecord>();
  /** The slots of this agent's consumers, which waits in any agent may need. */
  readonly servers = new Set<ResourceRecord>();
  readonly queues = new Set<QueueRecord>();
  readonly lanes = new Set<LaneRecord>();
  /** Empty unless a snapshot is under way. */
  readonly recorders = new Set<Recorder>();
  /** The messages with no stamp, by the name of their counted or queued channel. */
  readonly unstamped = new Map<string, UnstampedTally>();
  /** Calls that failed a moment ago, and whose requests may still arrive. */
  readonly abandoned: Recent<object>;
  /** The calls and handlers that have ended, by virtual time. Each counts as a receipt. */
  readonly ended = new Stamps();
  readonly countedChannels = new Set<ChannelRecord>();
  readonly stampedChannels = new Set<ChannelRecord>();
  readonly variables = new Map<string, VariableRecord>();
  /** Each is called once, at the next change. It must not read the ledger then, which is in mid-change. */
  readonly wakers = new Set<() => void>();
  /** Something pending was dropped to bound memory, so "nothing is pending" can no longer be known. */
  overflowed = false;
  observer: Observer | undefined = undefined;
  /** Whether a wait may ever be broken. If not, none prepares for it. */
  breaks = false;
  /** Add it to the clock's `now` for wall time. Fixed, so that every wave reads the same ages. */
  readonly epoch: number;

  constructor(
    readonly instance: string,
    readonly clock: Clock,
  ) {
    this.epoch = clock.wall() - clock.now();
    this.abandoned = new Recent(clock, ABANDONED_MS, ABANDONED_MAX);
  }

  tick(): number {
    this.activeVersion = this.tickIdle();
    return this.activeVersion;
  }

  tickIdle(): number {
    if (this.wakers.size > 0) {
      for (const wake of this.wakers) wake();
      this.wakers.clear();
    }
    return ++this.version;
  }

  /** Returns the function that ends it, which is safe to call twice. */
  beginWork(label: string): () => void {
    let place: ListNode<string> | undefined = this.enrol(this.work, label);
    this.tick();
    return () => {
      if (!place) return;
      this.work.leave(place);
      place = undefined;
      this.tick();
    };
  }

  idOf(record: { readonly serial: number }): string {
    return `${this.instance}:${record.serial}`;
  }

  enrol<T>(line: List<T>, item: T): ListNode<T> {
    if (line.size >= LIMITS.tasks) {
      this.overflowed = true;
      line.trim(LIMITS.tasks - 1);
    }
    return line.join(item);
  }

  admit<T>(set: Set<T>, item: T): void {
    set.add(item);
    if (set.size <= LIMITS.tasks) return;
    this.overflowed = true;
    // Promises that never settle would pile up for ever. The oldest go, in bulk to keep this rare.
    trim(set, LIMITS.tasks * 0.9);
  }
}

/** The pending waits that have these ids, which a wave must have reported. */
export function waitsWith(ledger: Ledger, ids: readonly string[]): WaitRecord[] {
  const prefix = `${ledger.instance}:`;
  const own = ids.filter((id) => id.startsWith(prefix));
  const wanted = new Set(own.map((id) => Number(id.slice(prefix.length))));
  const found: WaitRecord[] = [];
  if (wanted.size === 0) return found;
  const look = (wait: WaitRecord): void => {
    if (wanted.has(wait.serial)) found.push(wait);
  };
  for (const { waits } of ledger.attended) anyOf(waits, look);
  return found;
}

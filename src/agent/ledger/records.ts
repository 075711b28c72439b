/** Tasks, waits, holds and resources. Each refers to the others, so they share this file. */

import { QUEUE_KEY, type TaskEntry } from '../../protocol/entries.js';
import { attempt } from '../../util/errors.js';
import type { ReceiveOptions } from '../api/handle-types.js';
import type { Link, RelevantEvent, ResourceOptions, SharedLock } from '../api/option-types.js';
import { anyOf, excluding, type Few, including, membersOf } from './few.js';
import type { Label } from './labels.js';
import { List, type ListNode } from './list.js';
import type { NameIndex } from './name-index.js';
import type { Carried } from './stamps.js';
import { Versions } from './versions.js';

export type RelevantFilter = (event: RelevantEvent) => boolean;

/** Each method is called in mid-change, so it must put off reading the ledger. */
export interface LedgerListener {
  /** A contended resource has changed, or one of its holders has. */
  resourceChanged?(resource: ResourceRecord): void;
  watchedTaskChanged?(task: TaskRecord): void;
  /** A hold answers to more keys than it did when a wave may last have asked. */
  claimWidened?(hold: HoldRecord): void;
}

/** The part of a ledger that these records keep up to date. */
export class WaitLedger extends Versions {
  readonly listeners = new Set<LedgerListener>();
  /** Tasks that are running, or have ended and left a wait behind. */
  readonly tasks = new List<TaskRecord>();
  /** Those of them that a wave has reached. */
  readonly reachedTasks = new Set<TaskRecord>();
  /** Waits begun outside any task. */
  readonly looseWaits = new Set<WaitRecord>();
  /** Waits that are linked to a handler. */
  readonly linked = new List<WaitRecord>();
  /** These index the handlers and the linked waits. They exist only while waves ask for keys. */
  readonly indexes = new Map<'keys' | 'aliases', NameIndex<TaskRecord>>();
  callers: NameIndex<WaitRecord> | undefined = undefined;
  /** Resources at which someone waits for slots that are not free. */
  readonly contended = new Set<ResourceRecord>();
  /** Holds that may answer to a shared lock's key. */
  readonly claims = new Set<HoldRecord>();
  /** The shared locks that someone here waits for, by id. */
  readonly sharedLocks = new Map<string, ResourceRecord>();
  /** The slots of this agent's consumers, which waits in any agent may need. */
  readonly servers = new Set<ResourceRecord>();
}

/** What waves note on a task. It is a separate object, since few tasks are ever reached by one. */
export class WaveNotes {
  /** How many initiators' latest waves reached the task. While any did, its changes are relevant. */
  watchers = 0;
  /** A wave looked at it as part of a cycle, so even its ending is relevant. */
  explained = false;
  timerSet = false;
}

function isFull({ resource }: HoldRecord): boolean {
  return resource.held >= resource.capacity;
}

function announceResource({ resource }: HoldRecord): void {
  resource.announce();
}

export class TaskRecord {
  readonly serial: number;
  version: number;
  readonly startedAt: number;
  ended = false;
  /** When it last did anything. It is set only once the task has ended and left a hold behind. */
  activeAt: number | undefined = undefined;
  waits: Few<WaitRecord> = undefined;
  holds: Few<HoldRecord> = undefined;
  filter: RelevantFilter | undefined = undefined;
  /** Only a handler has these. They let its caller find it. */
  serving?: Pick<ReceiveOptions, 'key' | 'aliases' | 'answered' | 'abandoned'> | undefined;
  key?: string | undefined;
  /** Its oldest ancestor, which knows what the request arrived with. */
  readonly root: TaskRecord;
  private notes: WaveNotes | undefined = undefined;
  private node: ListNode<TaskRecord> | undefined;

  constructor(
    readonly ledger: WaitLedger,
    readonly kind: TaskEntry['kind'],
    /** Its name, or for a scope, the task whose name it goes by. */
    private readonly named: Label | TaskRecord,
    /** It is cleared at the end, so that tasks which start one another do not form an endless chain. */
    public parent: TaskRecord | undefined,
  ) {
    this.serial = this.version = ledger.tick();
    this.root = parent?.root ?? this;
    this.startedAt = ledger.clock.now();
    this.node = ledger.enrol(ledger.tasks, this);
    if (kind === 'handler' && ledger.indexes.size > 0)
      for (const index of ledger.indexes.values()) index.add(this);
  }

  get name(): Label {
    return this.named instanceof TaskRecord ? this.named.name : this.named;
  }

  /** The task whose name its scopes go by. That task has a name of its own, so no chain forms. */
  get namedAfter(): TaskRecord {
    return this.named instanceof TaskRecord ? this.named : this;
  }

  get waveNotes(): WaveNotes {
    if (this.node) this.ledger.admit(this.ledger.reachedTasks, this);
    this.notes ??= new WaveNotes();
    return this.notes;
  }

  get holdsAFullResource(): boolean {
    return this.holds !== undefined && anyOf(this.holds, isFull);
  }

  /** The message that it is handling, if any. */
  carried(): Carried | undefined {
    return undefined;
  }

  changed(): void {
    const { ledger } = this;
    this.version = ledger.tick();
    if (this.notes?.watchers) this.announce();
    if (!this.holds) return;
    if (this.ended) this.activeAt = ledger.clock.now();
    if (ledger.contended.size > 0) anyOf(this.holds, announceResource);
  }

  announce(): void {
    for (const listener of this.ledger.listeners) listener.watchedTaskChanged?.(this);
  }

  addWait(wait: WaitRecord): void {
    if (this.ended && !this.waits) this.node = this.ledger.enrol(this.ledger.tasks, this);
    this.waits = including(this.waits, wait);
    this.changed();
  }

  removeWait(wait: WaitRecord): void {
    this.waits = excluding(this.waits, wait);
    if (this.ended && !this.waits) this.leave();
  }

  finish(): void {
    if (this.ended) return;
    this.ended = true;
    const { parent } = this;
    this.parent = undefined;
    // What a child acquired and did not release, it has most likely returned to its parent.
    if (this.holds && parent?.ended === false)
      for (const hold of [...membersOf(this.holds)]) hold.moveTo(parent, true);
    if (!this.waits) this.leave();
    if (this.kind === 'handler' && this.ledger.indexes.size > 0)
      for (const index of this.ledger.indexes.values()) index.remove(this);
    this.changed();
  }

  private leave(): void {
    if (this.notes) this.ledger.reachedTasks.delete(this);
    this.ledger.tasks.leave(this.node);
    this.node = undefined;
  }
}

/** A wait's request for slots. It is what stands in the resource's queue. */
export class SlotRequest {
  readonly kind = 'slot';
  readonly since: number;
  readonly node: ListNode<SlotRequest>;

  constructor(
    readonly wait: WaitRecord,
    readonly resource: ResourceRecord,
    readonly weight: number,
    readonly priority: number,
  ) {
    this.since = resource.ledger.clock.now();
    this.node = resource.enqueue(this);
  }
}

/** What a wait is for. A wait whose target is unknown can move. */
export type WaitTarget =
  | SlotRequest
  | { readonly kind: 'tasks'; readonly tasks: readonly TaskRecord[]; readonly need: number }
  | { readonly kind: 'call'; readonly link: Link; readonly node: ListNode<WaitRecord> }
  | { readonly kind: 'unknown' };

const UNKNOWN: WaitTarget = { kind: 'unknown' };

export class WaitRecord {
  readonly serial: number;
  target = UNKNOWN;
  ended = false;
  endsWithTask = false;
  /** How many pending waits were begun inside this one. */
  nested = 0;
  filter: RelevantFilter | undefined = undefined;

  constructor(
    readonly ledger: WaitLedger,
    readonly task: TaskRecord | undefined,
    private labelled: Label,
    /** The wait in whose context it began. It is cleared at the end. */
    public within?: WaitRecord,
  ) {
    this.serial = ledger.tick();
    if (within) within.nested += 1;
    if (task) task.addWait(this);
    else ledger.admit(ledger.looseWaits, this);
  }

  get label(): Label {
    return this.labelled;
  }

  /** It has no target of its own, so the waits begun inside it say what it waits for. */
  get delegated(): boolean {
    return this.nested > 0 && this.target === UNKNOWN;
  }

  /** The message that it has sent, if any. */
  carried(): Carried | undefined {
    return undefined;
  }

  forSlots(resource: ResourceRecord, weight: number, priority: number): void {
    const { target } = this;
    // An adapter repeats a shared lock each time it asks the server, and that is no change.
    if (resource.heldBy && target.kind === 'slot' && target.resource === resource) return;
    if (this.dropTarget()) this.target = new SlotRequest(this, resource, weight, priority);
  }

  forTasks(tasks: readonly TaskRecord[], need: number): void {
    if (this.dropTarget()) this.target = { kind: 'tasks', tasks, need };
  }

  link(link: Link | undefined): void {
    if (!this.dropTarget() || !link) return;
    this.target = { kind: 'call', link, node: this.ledger.enrol(this.ledger.linked, this) };
    this.ledger.callers?.add(this);
  }

  end(): void {
    if (!this.dropTarget()) return;
    this.ended = true;
    if (this.within) this.within.nested -= 1;
    // A timer or socket may keep an ended wait alive. It must not keep earlier ones, as a closure could.
    this.within = undefined;
    this.labelled = 'a wait that has ended';
    if (this.task) this.task.removeWait(this);
    else this.ledger.looseWaits.delete(this);
  }

  /** Returns false if the wait has ended. */
  private dropTarget(): boolean {
    if (this.ended) return false;
    const { target, ledger } = this;
    this.target = UNKNOWN;
    if (target.kind === 'slot') target.resource.dequeue(target);
    else if (target.kind === 'call') {
      ledger.linked.leave(target.node);
      ledger.callers?.remove(this);
    }
    if (this.task) this.task.changed();
    else ledger.tick();
    return true;
  }
}

export class HoldRecord {
  readonly serial: number;
  /** The version at which its present task got it. */
  version: number;
  task: TaskRecord | undefined = undefined;
  matches: ((key: string) => boolean) | undefined = undefined;
  /** The same slot, as it counts against a second limit. It moves and is released with this hold. */
  twin: HoldRecord | undefined = undefined;
  private uses = 0;
  private releasingUses = 0;
  private usedAt: number | undefined = undefined;
  /** Undefined once it is released. */
  private node: ListNode<HoldRecord> | undefined;

  constructor(
    readonly resource: ResourceRecord,
    task: TaskRecord | undefined,
    readonly weight: number,
    public manual: boolean,
    readonly takenAt: number = resource.ledger.clock.now(),
  ) {
    this.serial = this.version = resource.ledger.tick();
    this.attach(task);
    this.node = resource.holds.join(this);
    resource.handsChanged(weight);
  }

  /** Whether it stays taken while its task is stuck. For a manual hold, only a wait begun later shows that. */
  get pinned(): boolean {
    if (!this.manual) return true;
    if (this.releasingUses > 0) return false;
    return anyOf(this.task?.waits, (wait) => wait.serial > this.version);
  }

  /** When its task was last active, if that has ended and nothing is pending or using the slot. */
  get abandonedAt(): number | undefined {
    const { task } = this;
    if (!task?.ended || task.waits || this.uses > 0) return undefined;
    return Math.max(task.activeAt ?? 0, this.usedAt ?? 0, this.takenAt);
  }

  use(options?: { releases?: boolean }): () => void {
    const endTwinUse = this.twin?.use(options);
    const releases = options?.releases === true;
    if (releases) this.countReleasingUse(1);
    let using = true;
    this.uses += 1;
    return () => {
      if (!using) return;
      using = false;
      this.uses -= 1;
      endTwinUse?.();
      if (releases) this.countReleasingUse(-1);
      if (!this.task?.ended) return;
      this.usedAt = this.resource.ledger.clock.now();
      this.task.changed();
    };
  }

  claim(matches: (key: string) => boolean): void {
    const { ledger } = this.resource;
    if (!this.node) return;
    if (this.matches) for (const listener of ledger.listeners) listener.claimWidened?.(this);
    this.matches = matches;
    ledger.claims.add(this);
  }

  moveTo(task: TaskRecord | undefined, manual: boolean): void {
    if (!this.node) return;
    this.twin?.moveTo(task, manual);
    // Whoever watched the old holder must learn of the new one.
    this.task?.changed();
    this.manual = manual;
    this.attach(task);
    this.version = this.resource.ledger.tick();
    this.resource.review();
  }

  release(): void {
    if (!this.node) return;
    this.resource.holds.leave(this.node);
    this.node = undefined;
    this.twin?.release();
    if (this.matches) this.resource.ledger.claims.delete(this);
    this.attach(undefined);
    this.resource.handsChanged(-this.weight);
  }

  private countReleasingUse(change: number): void {
    this.releasingUses += change;
    this.task?.changed();
  }

  private attach(task: TaskRecord | undefined): void {
    if (this.task) this.task.holds = excluding<HoldRecord>(this.task.holds, this);
    this.task = task;
    if (task) task.holds = including<HoldRecord>(task.holds, this);
  }
}

export class ResourceRecord {
  readonly serial: number;
  readonly name: string;
  readonly kind: string;
  readonly holds = new List<HoldRecord>();
  /** In order of arrival. A waiter changes no version, or a deadlock under load would never be clean. */
  readonly waiters = new List<SlotRequest>();
  /** Changes with its capacity, its inference and the broker queues that it serves. */
  version: number;
  /** Changes whenever a slot is taken or released. */
  handsVersion: number;
  capacity = Number.POSITIVE_INFINITY;
  held = 0;
  /** No waiter asks for more than this. It is exact again whenever the queue empties. */
  heaviest = 0;
  contended = false;
  /** Since when there have been waiters, and no slot has changed hands. */
  stillSince = 0;
  /** Its queue has stood still at least once. */
  troubled = false;
  timerSet = false;
  stallTimerSet = false;
  /** The `stillSince` of the last stall that was announced. */
  stalledSince = -1;
  /** The keys of the broker queues that it takes messages from. */
  serves: string[] | undefined = undefined;
  /** Why a verdict through it is an inference, if it is one. */
  inference: string | undefined = undefined;
  /** The rest is set only for a shared lock. */
  heldBy: string[] | undefined = undefined;
  consumers: number | undefined = undefined;
  note: string | undefined = undefined;
  verify: SharedLock['verify'] | undefined = undefined;

  constructor(
    readonly ledger: WaitLedger,
    readonly options: ResourceOptions,
    private readonly sharedId?: string,
  ) {
    this.serial = this.version = this.handsVersion = ledger.tick();
    this.name = options.name;
    this.kind = options.kind ?? 'resource';
    this.readCapacity();
  }

  get id(): string {
    return this.sharedId ?? this.ledger.idOf(this);
  }

  doubt(reason: string | undefined): void {
    if (reason === this.inference) return;
    this.inference = reason;
    this.version = this.ledger.tick();
    this.review();
  }

  serve(queue: string): () => void {
    const { ledger } = this;
    const update = (serves: string[]): void => {
      this.serves = serves.length > 0 ? serves : undefined;
      this.version = ledger.tick();
      if (this.serves) ledger.servers.add(this);
      else ledger.servers.delete(this);
    };
    update([...(this.serves ?? []), QUEUE_KEY + queue]);
    return () => update(this.serves?.toSpliced(this.serves.indexOf(QUEUE_KEY + queue), 1) ?? []);
  }

  clearWaits(): void {
    for (const { wait } of this.waiters) wait.end();
  }

  enqueue(request: SlotRequest): ListNode<SlotRequest> {
    if (this.waiters.size === 0) this.stillSince = request.since;
    const node = this.waiters.join(request);
    this.heaviest = Math.max(this.heaviest, request.weight);
    this.review();
    return node;
  }

  dequeue({ node }: SlotRequest): void {
    this.waiters.leave(node);
    if (this.waiters.size === 0) {
      this.heaviest = 0;
      if (this.sharedId) this.ledger.sharedLocks.delete(this.sharedId);
    }
    this.review();
  }

  handsChanged(weight: number): void {
    // Fractional weights must not leave a rounding error behind.
    this.held = this.holds.size === 0 ? 0 : this.held + weight;
    this.handsVersion = this.ledger.tick();
    if (this.waiters.size > 0 || this.serves) this.stillSince = this.ledger.clock.now();
    this.review();
  }

  /** A capacity that cannot be read is taken as endless, so that its waiters can move. */
  readCapacity(): void {
    const { capacity } = this.options;
    const read = typeof capacity === 'number' ? capacity : attempt(capacity);
    const value = typeof read === 'number' && !Number.isNaN(read) ? Math.max(0, read) : Infinity;
    if (value === this.capacity) return;
    this.capacity = value;
    this.version = this.ledger.tick();
  }

  review(): void {
    const { ledger } = this;
    if (this.waiters.size > 0) this.readCapacity();
    const contended = this.waiters.size > 0 && this.held + this.heaviest > this.capacity;
    if (contended !== this.contended) {
      this.contended = contended;
      if (contended) ledger.contended.add(this);
      else ledger.contended.delete(this);
    }
    this.announce();
  }

  announce(): void {
    if (!this.contended) return;
    for (const listener of this.ledger.listeners) listener.resourceChanged?.(this);
  }
}

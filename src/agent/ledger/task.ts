import type { TaskEntry } from '../../protocol/entries.js';
import type { Link } from '../api/adapter-api.js';
import type { ReceiveOptions } from '../api/channel-api.js';
import { anyOf, excluding, type Few, including, membersOf } from './few.js';
import type { Label, Ledger, RelevantFilter } from './ledger.js';
import type { ListNode } from './list.js';
import type { HoldRecord, ResourceRecord } from './resource.js';

const ENDED = 'a wait that has ended';

function fillsItsResource({ resource }: HoldRecord): boolean {
  return resource.held >= resource.capacity;
}

function announceIfContended({ resource }: HoldRecord): void {
  if (resource.contended) resource.ledger.observer?.resourceChanged(resource);
}

/** What waves make of a task. Few tasks are ever reached by one. */
export class Attention {
  /** How many initiators' latest waves reached it. While any did, its changes are relevant. */
  armed = 0;
  /** A wave looked at it as part of a cycle, so even its ending is relevant. */
  explained = false;
  timerSet = false;
}

export class TaskRecord {
  readonly serial: number;
  version: number;
  readonly startedAt: number;
  ended = false;
  /** Once it has ended with a hold: when it last did anything. */
  activeAt: number | undefined = undefined;
  waits: Few<WaitRecord> = undefined;
  holds: Few<HoldRecord> = undefined;
  filter: RelevantFilter | undefined = undefined;
  /** Set for a handler alone: how its caller finds it. */
  serving?: Pick<ReceiveOptions, 'key' | 'aliases' | 'answered' | 'abandoned'> | undefined;
  key?: string | undefined;
  /** The task that began it all, which knows what the request arrived with. */
  readonly root: TaskRecord;
  private attended: Attention | undefined = undefined;
  private place: ListNode<TaskRecord> | undefined;

  constructor(
    readonly ledger: Ledger,
    readonly kind: TaskEntry['kind'],
    /** A scope has none, and goes by that of the task that opened it. */
    private readonly named: Label | TaskRecord,
    /** Cleared at the end, so that tasks which start one another do not form an endless chain. */
    public parent: TaskRecord | undefined,
  ) {
    this.serial = this.version = ledger.tick();
    this.root = parent?.root ?? this;
    this.startedAt = ledger.clock.now();
    this.place = ledger.enrol(ledger.tasks, this);
    if (kind === 'handler' && ledger.indexes.size > 0)
      for (const index of ledger.indexes.values()) index.add(this);
  }

  get name(): Label {
    return this.named instanceof TaskRecord ? this.named.name : this.named;
  }

  /** The task that its scopes take their name from. Never a scope with such a task, so no chain forms. */
  get namedAfter(): TaskRecord {
    return this.named instanceof TaskRecord ? this.named : this;
  }

  get attention(): Attention {
    if (this.place) this.ledger.admit(this.ledger.attended, this);
    this.attended ??= new Attention();
    return this.attended;
  }

  get holdsAFullResource(): boolean {
    return this.holds !== undefined && anyOf(this.holds, fillsItsResource);
  }

  changed(): void {
    const { ledger } = this;
    this.version = ledger.tick();
    if (this.attended?.armed) ledger.observer?.armedTaskChanged(this);
    if (!this.holds) return;
    if (this.ended) this.activeAt = ledger.clock.now();
    if (ledger.contended.size > 0) anyOf(this.holds, announceIfContended);
  }

  addWait(wait: WaitRecord): void {
    if (this.ended && !this.waits) this.place = this.ledger.enrol(this.ledger.tasks, this);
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
    if (this.attended) this.ledger.attended.delete(this);
    this.ledger.tasks.leave(this.place);
    this.place = undefined;
  }
}

/** At most one of `resource`, `children` and `call` is set. With none, the wait can move. */
export class WaitRecord {
  endsWithTask = false;
  readonly serial: number;
  ended = false;
  resource: ResourceRecord | undefined = undefined;
  weight = 1;
  priority = 0;
  requestedAt = Number.NaN;
  children: readonly TaskRecord[] | undefined = undefined;
  need = 0;
  call: Link | undefined = undefined;
  /** Pending waits that were begun inside this one. */
  nested = 0;
  filter: RelevantFilter | undefined = undefined;
  /** Among its resource's waiters, or the ledger's linked waits. */
  private place: ListNode<WaitRecord> | undefined = undefined;

  constructor(
    readonly ledger: Ledger,
    readonly task: TaskRecord | undefined,
    private labelled: Label,
    /** The wait in whose context it began. Cleared at the end. */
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

  /** The waits begun inside it say what it waits for. */
  get delegated(): boolean {
    return this.nested > 0 && !this.resource && !this.children && !this.call;
  }

  forSlots(resource: ResourceRecord, weight: number, priority: number): void {
    if (this.resource === resource && resource.heldBy) return;
    if (!this.retarget()) return;
    this.resource = resource;
    this.weight = weight;
    this.priority = priority;
    this.requestedAt = this.ledger.clock.now();
    this.place = resource.enqueue(this);
  }

  forTasks(children: readonly TaskRecord[], need: number): void {
    if (!this.retarget()) return;
    this.children = children;
    this.need = need;
  }

  link(call: Link | undefined): void {
    if (!this.retarget() || !call) return;
    this.call = call;
    this.place = this.ledger.enrol(this.ledger.linked, this);
    this.ledger.callers?.add(this);
  }

  end(): void {
    if (!this.retarget()) return;
    this.ended = true;
    if (this.within) this.within.nested -= 1;
    // A timer or socket may keep an ended wait alive. It must not keep earlier ones, as a closure could.
    this.within = undefined;
    this.labelled = ENDED;
    if (this.task) this.task.removeWait(this);
    else this.ledger.looseWaits.delete(this);
  }

  private retarget(): boolean {
    if (this.ended) return false;
    if (this.resource) this.resource.dequeue(this.place);
    else if (this.call) {
      this.ledger.linked.leave(this.place);
      this.ledger.callers?.remove(this);
    }
    this.resource = this.children = this.call = this.place = undefined;
    if (this.task) this.task.changed();
    else this.ledger.tick();
    return true;
  }
}

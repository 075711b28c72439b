import type { TaskEntry } from '../../protocol/entries.js';
import type { Link } from '../adapter-api.js';
import type { ReceiveOptions } from '../channel-api.js';
import { Few } from './few.js';
import type { Label, Ledger, RelevantFilter } from './ledger.js';
import type { HoldRecord, ResourceRecord } from './resource.js';

function fillsItsResource({ resource }: HoldRecord): boolean {
  return resource.held >= resource.capacity;
}

function announceIfContended({ resource }: HoldRecord): void {
  if (resource.contended) resource.ledger.observer?.resourceChanged(resource);
}

export class TaskRecord {
  readonly serial: number;
  version: number;
  readonly startedAt: number;
  ended = false;
  /** Once it has ended: when it last did anything. */
  activeAt = 0;
  waits: Few<WaitRecord> | undefined = undefined;
  holds: Few<HoldRecord> | undefined = undefined;
  /** How many initiators' latest waves reached it. While any did, its changes are relevant. */
  armed = 0;
  /** A wave looked at it as part of a cycle, so even its ending is relevant. */
  explained = false;
  timerSet = false;
  filter: RelevantFilter | undefined = undefined;
  /** Set for a handler: how its caller finds it. */
  serving: Pick<ReceiveOptions, 'key' | 'aliases' | 'answered'> | undefined = undefined;
  key: string | undefined = undefined;
  /** The task that began it all, which knows what the request arrived with. */
  readonly root: TaskRecord;

  constructor(
    readonly ledger: Ledger,
    readonly kind: TaskEntry['kind'],
    readonly name: Label,
    /** Cleared at the end, so that tasks which start one another do not form an endless chain. */
    public parent: TaskRecord | undefined,
  ) {
    this.serial = this.version = ledger.tick();
    this.root = parent?.root ?? this;
    this.startedAt = ledger.clock.now();
    ledger.admit(ledger.tasks, this);
    if (ledger.indexes.size > 0 && kind === 'handler')
      for (const index of ledger.indexes.values()) index.add(this);
  }

  get holdsAFullResource(): boolean {
    return this.holds?.some(fillsItsResource) === true;
  }

  changed(): void {
    const { ledger } = this;
    this.version = ledger.tick();
    if (this.armed > 0) ledger.observer?.armedTaskChanged(this);
    if (!this.holds?.size) return;
    if (this.ended) this.activeAt = ledger.clock.now();
    this.holds.each(announceIfContended);
  }

  finish(): void {
    if (this.ended) return;
    this.ended = true;
    const heir = this.parent?.ended === false ? this.parent : undefined;
    this.parent = undefined;
    // What a child acquired and did not release, it has most likely returned to its parent.
    if (heir && this.holds?.size) for (const hold of [...this.holds]) hold.moveTo(heir, true);
    const { tasks, indexes } = this.ledger;
    if (!this.waits?.size) tasks.delete(this);
    if (indexes.size > 0 && this.kind === 'handler')
      for (const index of indexes.values()) index.remove(this);
    this.changed();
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
  requestedAt = 0;
  children: readonly TaskRecord[] | undefined = undefined;
  need = 0;
  call: Link | undefined = undefined;
  /** Pending waits that were begun inside this one. */
  nested = 0;
  filter: RelevantFilter | undefined = undefined;

  constructor(
    readonly ledger: Ledger,
    readonly task: TaskRecord | undefined,
    readonly label: Label,
    readonly within?: WaitRecord,
  ) {
    this.serial = ledger.tick();
    if (within) within.nested += 1;
    if (!task) {
      ledger.admit(ledger.looseWaits, this);
      return;
    }
    task.waits ??= new Few();
    task.waits.add(this);
    if (task.ended) ledger.admit(ledger.tasks, task);
    task.changed();
  }

  /** The waits begun inside it say what it waits for. */
  get delegated(): boolean {
    return this.nested > 0 && !this.resource && !this.children && !this.call;
  }

  forSlots(resource: ResourceRecord, weight: number, priority: number): void {
    if (this.resource === resource && resource.heldBy) return;
    if (!this.#retarget()) return;
    this.resource = resource;
    this.weight = weight;
    this.priority = priority;
    this.requestedAt = this.ledger.clock.now();
    resource.enqueue(this);
  }

  forTasks(children: readonly TaskRecord[], need: number): void {
    if (!this.#retarget()) return;
    this.children = children;
    this.need = need;
  }

  link(call: Link | undefined): void {
    if (!this.#retarget() || !call) return;
    this.call = call;
    this.ledger.admit(this.ledger.linked, this);
  }

  end(): void {
    if (!this.#retarget()) return;
    this.ended = true;
    if (this.within) this.within.nested -= 1;
    const { task, ledger } = this;
    if (!task) ledger.looseWaits.delete(this);
    else if (task.waits?.delete(this) && task.ended && task.waits.size === 0) {
      ledger.tasks.delete(task);
    }
  }

  #retarget(): boolean {
    if (this.ended) return false;
    this.resource?.dequeue(this);
    if (this.call) this.ledger.linked.delete(this);
    this.resource = this.children = this.call = undefined;
    if (this.task) this.task.changed();
    else this.ledger.tick();
    return true;
  }
}

import { QUEUE_KEY } from '../../protocol/entries.js';
import type { ResourceOptions, SharedLock } from '../api/adapter-api.js';
import { anyOf, excluding, including } from './few.js';
import { attempt, type Ledger } from './ledger.js';
import { List, type ListNode } from './list.js';
import type { TaskRecord, WaitRecord } from './task.js';

export class HoldRecord {
  readonly serial: number;
  /** Also the moment from which its task has had it. Only waits begun later pin a manual hold. */
  version: number;
  task: TaskRecord | undefined = undefined;
  matches: ((key: string) => boolean) | undefined = undefined;
  /** The same slot, as it counts against a second limit. It shares this hold's fate. */
  twin: HoldRecord | undefined = undefined;
  private uses = 0;
  private releasingUses = 0;
  private usedAt: number | undefined = undefined;
  /** Undefined once it is released. */
  private place: ListNode<HoldRecord> | undefined;

  constructor(
    readonly resource: ResourceRecord,
    task: TaskRecord | undefined,
    readonly weight: number,
    public manual: boolean,
    readonly takenAt: number = resource.ledger.clock.now(),
  ) {
    this.serial = this.version = resource.ledger.tick();
    this.attach(task);
    this.place = resource.holds.join(this);
    resource.handsChanged(weight);
  }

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
    if (!this.place) return;
    if (this.matches) ledger.observer?.claimWidened(this);
    this.matches = matches;
    ledger.claims.add(this);
  }

  moveTo(task: TaskRecord | undefined, manual: boolean): void {
    if (!this.place) return;
    this.twin?.moveTo(task, manual);
    // Whoever watched the old holder must learn of the new one.
    this.task?.changed();
    this.manual = manual;
    this.attach(task);
    this.version = this.resource.ledger.tick();
    this.resource.review();
  }

  release(): void {
    if (!this.place) return;
    this.resource.holds.leave(this.place);
    this.place = undefined;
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
  readonly waiters = new List<WaitRecord>();
  /** Of its capacity and its doubt. */
  version: number;
  handsVersion: number;
  capacity = Number.POSITIVE_INFINITY;
  held = 0;
  /** No waiter asks for more than this. Exact again whenever the line empties. */
  heaviest = 0;
  contended = false;
  /** Since when there has been a line, and no slot has changed hands. */
  stillSince = 0;
  /** Its line has stood still at least once. */
  troubled = false;
  timerSet = false;
  stallTimerSet = false;
  /** The `stillSince` of the last stall that was announced. */
  stalledSince = -1;
  /** The keys of the queues that it takes messages from. */
  serves: string[] | undefined = undefined;
  /** The rest is set for a shared lock alone. */
  heldBy: string[] | undefined = undefined;
  consumers: number | undefined = undefined;
  note: string | undefined = undefined;
  verify: SharedLock['verify'] | undefined = undefined;
  doubted: string | undefined = undefined;

  constructor(
    readonly ledger: Ledger,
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
    if (reason === this.doubted) return;
    this.doubted = reason;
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
    for (const wait of this.waiters) wait.end();
  }

  enqueue(wait: WaitRecord): ListNode<WaitRecord> {
    if (this.waiters.size === 0) this.stillSince = wait.requestedAt;
    const place = this.waiters.join(wait);
    this.heaviest = Math.max(this.heaviest, wait.weight);
    this.review();
    return place;
  }

  dequeue(place: ListNode<WaitRecord> | undefined): void {
    this.waiters.leave(place);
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
    if (contended) ledger.observer?.resourceChanged(this);
  }
}

import { attempt } from '../../util/errors.js';
import type { Channel } from '../api/handle-types.js';
import type { CallOptions, Link } from '../api/option-types.js';
import { bound, type Label } from '../ledger/labels.js';
import type { Carried } from '../ledger/stamps.js';
import { timeOf } from '../ledger/stamps.js';
import type { Subject } from '../recording/entry.js';
import type { ChannelBase } from './channel-base.js';
import { contextIn, TrackedWait } from './wait.js';

/** A socket or timer that began in a call's context outlives it, and must not keep its response alive. */
const OVER: CallOptions = { label: 'a call that is over' };

/** A wait for an answer. To a snapshot it is a request sent and, in the end, a response received. */
export class TrackedCall extends TrackedWait {
  /** Kept after the link is dropped: a snapshot must still name the request. */
  private lastLink: Link | undefined = undefined;
  private redirected = false;

  constructor(
    readonly on: ChannelBase,
    private given: CallOptions,
    context = contextIn(on.ledger),
  ) {
    super(on.ledger, '', given.callback && context ? 'needed' : 'ordinary', context);
    this.filter = on.options.relevant;
    if (!on.recordsCalls || !on.recording) return;
    for (const recorder of this.ledger.recorders) recorder.log('send', this, () => this.subject());
  }

  override get channel(): Channel {
    return this.on.handle;
  }

  override get options(): CallOptions {
    return this.given;
  }

  override get label(): Label {
    return bound(this.given, 'label');
  }

  /** It is asked of a call that has ended only if its request may still arrive. */
  override carried(): Carried | undefined {
    if (!this.on.recordsCalls) return undefined;
    const state = this.ended ? 'given up a moment ago' : 'awaiting its answer';
    return { name: this.label, time: timeOf(this.given), state };
  }

  subject(): Subject {
    const { given } = this;
    return {
      role: 'call',
      channel: this.on.name,
      name: this.label,
      body: bound(given, 'body'),
      content: bound(given, 'content'),
      get time(): number | undefined {
        return timeOf(given);
      },
      id: () => this.lastLink?.key(),
      address: () => this.lastLink?.address?.(),
      answered: () => this.lastLink?.answered?.() === true,
      redirected: () => this.redirected,
      settled: () => this.ended,
    };
  }

  override link(call: Link | undefined): void {
    if (call && !this.ended) {
      this.redirected ||= this.lastLink !== undefined && this.lastLink !== call;
      this.lastLink = call;
    }
    super.link(call);
  }

  protected override fulfilled(value: unknown): unknown {
    this.endWith(true, value);
    return value;
  }

  protected override rejected(error: unknown): never {
    this.endWith(false, error);
    return super.rejected(error);
  }

  override end(): void {
    this.endWith(false, undefined);
  }

  private endWith(fulfilled: boolean, outcome: unknown): void {
    if (this.ended) return;
    super.end();
    const { on } = this;
    if (on.recordsCalls) this.ledger.ended.count('received', timeOf(this.given));
    on.pending -= 1;
    on.version = this.ledger.tick();
    if (on.recordsCalls && (!fulfilled || on.recording) && this.record(fulfilled, outcome)) return;
    this.given = OVER;
    this.lastLink = undefined;
  }

  /** Returns whether a snapshot may yet ask about it. */
  private record(fulfilled: boolean, outcome: unknown): boolean {
    // An error status is a response too. A failure is when the application gets none.
    const answered = fulfilled || attempt(() => this.lastLink?.answered?.()) === true;
    const abandoned = !answered && this.lastLink !== undefined;
    if (abandoned) this.ledger.abandoned.add(this);
    // Read once, however many snapshots are under way.
    let replied: { body: unknown } | undefined;
    const reply = (): unknown => {
      replied ??= { body: this.given.reply?.(outcome) };
      return replied.body;
    };
    for (const recorder of this.ledger.recorders) {
      recorder.log(answered ? 'receive' : 'fail', this, () => this.subject(), reply);
      if (abandoned) recorder.found(this, () => this.subject(), true);
    }
    return abandoned || this.on.recording;
  }
}

import type { Link } from './adapter-api.js';
import type { CallOptions } from './channel-api.js';
import { contextIn } from './context.js';
import { attempt } from './ledger/ledger.js';
import type { Subject } from './ledger/recorder.js';
import type { TrackedChannel } from './tracked-channel.js';
import { TrackedWait } from './tracked-wait.js';

/** A wait for an answer. To a snapshot it is a request sent and, in the end, a response received. */
export class TrackedCall extends TrackedWait {
  /** Kept after the link is dropped: a snapshot must still name the request. */
  #lastLink: Link | undefined = undefined;
  #redirected = false;
  #result: { value: unknown } | undefined = undefined;
  #error: unknown = undefined;

  constructor(
    override readonly channel: TrackedChannel,
    private readonly options: CallOptions,
  ) {
    const context = contextIn(channel.ledger);
    super(
      channel.ledger,
      options.label,
      options.callback && context ? 'needed' : 'ordinary',
      context,
    );
    this.filter = channel.options.relevant;
    if (!channel.recordsCalls || !channel.recording) return;
    for (const recorder of this.ledger.recorders) recorder.log('send', this, () => this.subject());
  }

  subject(): Subject {
    const { label, body, content, time } = this.options;
    return {
      role: 'call',
      channel: this.channel.name,
      name: label,
      body,
      content,
      time,
      id: () => this.#lastLink?.key(),
      address: () => this.#lastLink?.address?.(),
      answered: () => this.#lastLink?.answered?.() === true,
      redirected: () => this.#redirected,
      settled: () => this.ended,
    };
  }

  override link(call: Link | undefined): void {
    if (call && !this.ended) {
      this.#redirected ||= this.#lastLink !== undefined && this.#lastLink !== call;
      this.#lastLink = call;
    }
    super.link(call);
  }

  protected override settled(fulfilled: boolean, outcome: unknown): void {
    if (fulfilled) this.#result = { value: outcome };
    else this.#error = outcome;
  }

  override end(): void {
    if (this.ended) return;
    super.end();
    const { channel, ledger } = this;
    channel.callEnded();
    const outcome = this.#result ? this.#result.value : this.#error;
    // An error status is a response too. A failure is when the application gets none.
    const answered =
      this.#result !== undefined || attempt(() => this.#lastLink?.answered?.()) === true;
    this.#result = this.#error = undefined;
    if (!channel.recordsCalls) return;
    if (!answered && this.#lastLink) channel.abandoned.add(this);
    if (!channel.recording) return;
    for (const recorder of ledger.recorders) {
      recorder.log(
        answered ? 'receive' : 'fail',
        this,
        () => this.subject(),
        () => this.#reply(outcome),
      );
    }
  }

  #replied: { body: unknown } | undefined = undefined;

  /** Read once, however many snapshots are under way. */
  #reply(outcome: unknown): unknown {
    this.#replied ??= { body: this.options.reply?.(outcome) };
    return this.#replied.body;
  }
}

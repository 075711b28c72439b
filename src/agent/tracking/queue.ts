import { LIMITS, shorten } from '../../protocol/limits.js';
import { QUEUE_ADDRESS } from '../../protocol/state.js';
import { Arguments } from '../../util/arguments.js';
import { messageOf } from '../../util/errors.js';
import { recordOf } from '../api/handle.js';
import type { Queue, Resource } from '../api/handle-types.js';
import type { QueueCounts, QueueListing, QueueOptions } from '../api/option-types.js';
import { probe } from '../evidence/probe.js';
import { type Probe, QueueRecord } from '../ledger/channel.js';
import type { Ledger } from '../ledger/ledger.js';
import { ResourceRecord } from '../ledger/records.js';
import type { Directory } from '../uplink/directory.js';

function isCount(value: unknown): boolean {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

function checked(counts: QueueCounts): QueueCounts {
  const { pending, consumers, detail } = counts;
  if (!isCount(pending) || !isCount(consumers ?? 0))
    throw new Error('count() gave no whole numbers');
  const retains = counts.retains === true || undefined;
  return { pending, consumers, retains, detail: detail === undefined ? undefined : String(detail) };
}

function checkedListing({ messages, consumers }: QueueListing): QueueListing {
  if (messages.length > LIMITS.listed) throw new Error(`over ${LIMITS.listed} messages to list`);
  if (!isCount(consumers ?? 0)) throw new Error('list() gave no whole number of consumers');
  return { messages, consumers };
}

export class TrackedQueue extends QueueRecord implements Queue {
  readonly #unlist: (() => void) | undefined;

  constructor(ledger: Ledger, channel: string, options: QueueOptions, directory: Directory) {
    const asking =
      <T>(ask: () => Promise<T>): Probe<T> =>
      (done) =>
        void probe(ledger.clock, ask).then(done, (error) => done(shorten(messageOf(error))));
    const count = asking(() => options.count().then(checked));
    const { list } = options;
    super(
      ledger,
      channel,
      { key: shorten(options.key), name: shorten(options.name) },
      {
        count,
        list: list ? asking(() => list.call(options).then(checkedListing)) : count,
        ordered: () => options.ordered?.() === true,
      },
    );
    this.#unlist = options.temporary ? undefined : directory.add(QUEUE_ADDRESS + this.key);
  }

  consume(handle?: Resource): () => void {
    const slots = recordOf(handle);
    const ok = slots === undefined || slots instanceof ResourceRecord;
    new Arguments('queue.consume').expect(ok, 'a resource from agent.resource()', slots);
    const undos = [this.addConsumer(), (slots as ResourceRecord | undefined)?.serve(this.key)];
    return () => {
      for (const undo of undos.splice(0)) undo?.();
    };
  }

  override close(): void {
    if (this.ledger.queues.has(this)) this.#unlist?.();
    super.close();
  }
}

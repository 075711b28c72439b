import type { Channel, Queue, Resource } from '../../src/index.js';
import type { Known } from './depth.js';
import { DIRECT_REPLY, declaredKind, type Fields, type Reader } from './library.js';
import { Order } from './order.js';
import type { Depth } from './probe.js';
import type { SharedQueues } from './queues.js';
import { Receipts } from './receipts.js';

export const MAX_QUEUES = 1000;

interface Consumer {
  slots: Resource | undefined;
  reader: Reader;
  undo?: (() => void) | undefined;
}

interface UsedQueue extends Known {
  deadLetters: boolean;
  temporary: boolean;
  autoDelete: boolean;
  uses: number;
  order: Order;
  receipts: Receipts;
  consumers: Set<Consumer>;
  shared?: ReturnType<SharedQueues['join']>;
}

/** The queues that one connection uses. They get their keys once the broker is identified. */
export class UsedQueues {
  broker: string | undefined;
  /** A queue was left out for lack of room, so the rest prove nothing. */
  overflowed = false;
  readonly #byName = new Map<string, UsedQueue>();
  #closed = false;

  constructor(
    private readonly channel: Channel,
    private readonly shared: SharedQueues,
    private readonly ignores: (name: string) => boolean,
    private readonly survey: (name: string) => Promise<Depth>,
  ) {}

  identify(broker: string): void {
    this.broker = broker;
    for (const [name, used] of this.#byName) this.#share(name, used);
  }

  keyOf(name: string): string {
    return `amqp:${this.broker}:${name}`;
  }

  queue(name: string | undefined): Queue | undefined {
    return name === undefined ? undefined : this.#byName.get(name)?.shared?.queue;
  }

  order(name: string | undefined): Order | undefined {
    return name === undefined ? undefined : this.#byName.get(name)?.order;
  }

  receipts(name: string | undefined): Receipts | undefined {
    return name === undefined ? undefined : this.#byName.get(name)?.receipts;
  }

  known(name: string): Known {
    return this.#byName.get(name) ?? { kind: undefined, consumers: new Set() };
  }

  /** Whether the queue is tracked, and may count a change some time after the channel is flushed. */
  mayLag(name: string): boolean {
    if (name === '' || isServerNamed(name) || name.startsWith(DIRECT_REPLY)) return false;
    const used = this.#byName.get(name);
    return used ? !used.receipts.classic : !this.ignores(name);
  }

  deadLetters(name: string): boolean {
    return this.#byName.get(name)?.deadLetters === true;
  }

  /** The broker has accepted a declaration that was not passive. */
  declared(name: string, asked: Fields): void {
    this.add(name, asked);
    const used = this.#byName.get(name);
    if (!used) return;
    used.kind = declaredKind(asked);
    used.receipts.classic = used.kind === 'classic';
    used.deadLetters = asked.arguments?.['x-dead-letter-exchange'] !== undefined;
  }

  markStream(name: string): void {
    const used = this.#byName.get(name);
    if (used) used.kind ??= 'stream';
  }

  disorder(name: string | undefined): void {
    const order = this.order(name);
    if (order) order.broken = true;
  }

  add(name: string, { exclusive = false, autoDelete = false } = {}): void {
    const known = this.#byName.get(name);
    if (known) known.uses += 1;
    if (this.#closed || known) return;
    if (name === '' || name.startsWith(DIRECT_REPLY) || this.ignores(name)) return;
    if (this.#byName.size >= MAX_QUEUES) {
      this.overflowed = true;
      return;
    }
    const temporary = exclusive || autoDelete || isServerNamed(name);
    const used: UsedQueue = {
      temporary,
      autoDelete,
      kind: undefined,
      deadLetters: false,
      uses: 0,
      order: new Order(),
      receipts: new Receipts(),
      consumers: new Set(),
    };
    this.#byName.set(name, used);
    this.#share(name, used);
  }

  /** Notes a consumer of the queue. Returns a function to call when it stops. */
  consume(name: string, slots: Resource | undefined, reader: Reader): () => void {
    this.add(name);
    const used = this.#byName.get(name);
    const consumer: Consumer = { slots, reader, undo: used?.shared?.queue.consume(slots) };
    used?.consumers.add(consumer);
    return () => {
      consumer.undo?.();
      if (!used?.consumers.delete(consumer) || used.consumers.size > 0) return;
      // The broker has now deleted the queue, unless it has another consumer, who tracks it too.
      if (used.autoDelete && this.#byName.get(name) === used) this.remove(name);
    };
  }

  remove(name: string): void {
    const used = this.#byName.get(name);
    this.#byName.delete(name);
    for (const consumer of used?.consumers ?? []) consumer.undo?.();
    used?.shared?.leave();
  }

  /** Takes over what outlives a lost connection. */
  inherit(lost: UsedQueues): void {
    for (const [name, { temporary, kind }] of lost.#byName) {
      if (temporary) continue;
      this.add(name);
      if (kind === 'stream') this.markStream(name);
    }
  }

  close(): void {
    this.#closed = true;
    for (const name of this.#byName.keys()) this.remove(name);
  }

  #share(name: string, used: UsedQueue): void {
    if (this.broker === undefined || used.shared) return;
    const options = { name, key: this.keyOf(name), temporary: used.temporary };
    used.shared = this.shared.join(this.channel, options, used, async () => {
      const { uses } = used;
      const depth = await this.survey(name);
      // The broker logs each refusal. The queue is tracked again at its next use.
      const unused = used.uses === uses && used.consumers.size === 0;
      if (depth.absent && unused && this.#byName.get(name) === used) this.remove(name);
      return depth;
    });
    used.receipts = used.shared.receipts;
    for (const consumer of used.consumers) {
      consumer.undo = used.shared.queue.consume(consumer.slots);
    }
  }
}

export function isServerNamed(name: string): boolean {
  return name.startsWith('amq.gen-');
}

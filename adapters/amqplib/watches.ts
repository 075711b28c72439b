import type { Channel, Queue, Resource } from '../../src/index.js';
import type { Known } from './depth.js';
import { declaredKind, type Reader } from './kinds.js';
import { DIRECT_REPLY, type Fields } from './library.js';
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

interface Watch extends Known {
  deadLetters: boolean;
  temporary: boolean;
  autoDelete: boolean;
  uses: number;
  order: Order;
  receipts: Receipts;
  consumers: Set<Consumer>;
  shared?: ReturnType<SharedQueues['join']>;
}

/** The queues that one connection uses. They get their keys once the broker has said who it is. */
export class Watches {
  broker: string | undefined;
  /** A queue was left out for lack of room, so the rest prove nothing. */
  overflowed = false;
  readonly #byName = new Map<string, Watch>();
  #closed = false;

  constructor(
    private readonly channel: Channel,
    private readonly shared: SharedQueues,
    private readonly ignores: (name: string) => boolean,
    private readonly survey: (name: string) => Promise<Depth>,
  ) {}

  identify(broker: string): void {
    this.broker = broker;
    for (const [name, watch] of this.#byName) this.#share(name, watch);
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

  /** Whether the queue matters, and may show a change only some time after the channel has passed it on. */
  mayLag(name: string): boolean {
    if (name === '' || isServerNamed(name) || name.startsWith(DIRECT_REPLY)) return false;
    const watch = this.#byName.get(name);
    return watch ? !watch.receipts.classic : !this.ignores(name);
  }

  deadLetters(name: string): boolean {
    return this.#byName.get(name)?.deadLetters === true;
  }

  /** The broker has accepted a declaration that was not passive. */
  declared(name: string, asked: Fields): void {
    this.add(name, asked);
    const watch = this.#byName.get(name);
    if (!watch) return;
    watch.kind = declaredKind(asked);
    watch.receipts.classic = watch.kind === 'classic';
    watch.deadLetters = asked.arguments?.['x-dead-letter-exchange'] !== undefined;
  }

  markStream(name: string): void {
    const watch = this.#byName.get(name);
    if (watch) watch.kind ??= 'stream';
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
    const watch: Watch = {
      temporary,
      autoDelete,
      kind: undefined,
      deadLetters: false,
      uses: 0,
      order: new Order(),
      receipts: new Receipts(),
      consumers: new Set(),
    };
    this.#byName.set(name, watch);
    this.#share(name, watch);
  }

  /** Returns the undo. */
  consume(name: string, slots: Resource | undefined, reader: Reader): () => void {
    this.add(name);
    const watch = this.#byName.get(name);
    const consumer: Consumer = { slots, reader, undo: watch?.shared?.queue.consume(slots) };
    watch?.consumers.add(consumer);
    return () => {
      consumer.undo?.();
      if (!watch?.consumers.delete(consumer) || watch.consumers.size > 0) return;
      // Anyone else who consumes it watches it too. Otherwise it has just been deleted.
      if (watch.autoDelete && this.#byName.get(name) === watch) this.remove(name);
    };
  }

  remove(name: string): void {
    const watch = this.#byName.get(name);
    this.#byName.delete(name);
    for (const consumer of watch?.consumers ?? []) consumer.undo?.();
    watch?.shared?.leave();
  }

  /** Takes over what outlives a lost connection. */
  inherit(lost: Watches): void {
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

  #share(name: string, watch: Watch): void {
    if (this.broker === undefined || watch.shared) return;
    const options = { name, key: this.keyOf(name), temporary: watch.temporary };
    watch.shared = this.shared.join(this.channel, options, watch, async () => {
      const { uses } = watch;
      const depth = await this.survey(name);
      // The broker logs each refusal. The next use of the queue watches it again.
      const unused = watch.uses === uses && watch.consumers.size === 0;
      if (depth.absent && unused && this.#byName.get(name) === watch) this.remove(name);
      return depth;
    });
    watch.receipts = watch.shared.receipts;
    for (const consumer of watch.consumers) {
      consumer.undo = watch.shared.queue.consume(consumer.slots);
    }
  }
}

export function isServerNamed(name: string): boolean {
  return name.startsWith('amq.gen-');
}

import { randomUUID } from 'node:crypto';
import {
  type AdapterKit,
  type AdapterOptions,
  type Agent,
  type Channel,
  type Queue,
  type QueueCounts,
  realClock,
} from '../../src/index.js';
import { intercept, onCall } from '../toolkit/around.js';
import { OpenProbes } from '../toolkit/open-probes.js';
import { ChannelTracker } from './channel.js';
import { depthOf } from './depth.js';
import type { Model, RawChannel } from './library.js';
import { Messages } from './messages.js';
import { type Depth, Probe } from './probe.js';
import type { SharedQueues } from './queues.js';
import type { Calls } from './rpc.js';
import type { TimedMessage } from './timed.js';
import { SETTLE_MS, Unsettled } from './unsettled.js';
import { MAX_QUEUES, UsedQueues } from './used-queues.js';

/** A survey is overdue after this long, which is longer than a wave waits. */
const OVERDUE_MS = 1000;

export interface AmqplibOptions extends AdapterOptions {
  /** Queues that `drained()` leaves out, such as a dead-letter queue where messages stay. */
  ignoreQueues?: readonly (string | RegExp)[] | undefined;
  /** Stands in for the cluster name, if two brokers share one. Give the same in every process. */
  broker?: string | undefined;
  /** Reads the virtual time that a message already carries. Give the same in every process. */
  time?: ((message: TimedMessage) => number | undefined) | undefined;
}

/** Each queue's depth, or why it is not known. */
type Depths = Map<string, Depth | Error>;

/** What all the connections of an agent share. */
export interface Shared {
  agent: Agent;
  queues: SharedQueues;
  calls: Calls;
  lost: Set<Session>;
}

/** One connection, until the application closes it or, once lost, another takes its place. */
export class Session {
  readonly channel: Channel;
  readonly queues: UsedQueues;
  readonly messages: Messages;
  readonly probe: Probe;
  readonly trackers = new Set<ChannelTracker>();
  readonly unsettled = new Unsettled();
  /** A stand-in queue that gets the connection flushed even if it publishes only to exchanges. */
  readonly #outbox: Queue;
  #trouble: string | undefined;
  #retired = false;
  #next: { names: Set<string>; depths: Promise<Depths> } | undefined;
  #last: Promise<unknown> = Promise.resolve();
  readonly #open = new OpenProbes(OVERDUE_MS);

  constructor(
    readonly shared: Shared,
    readonly kit: AdapterKit,
    private readonly model: Model,
    readonly options: AmqplibOptions,
  ) {
    const { name = 'amqp', relevant, ignoreQueues = [] } = options;
    const ignores = (queue: string): boolean =>
      ignoreQueues.some((rule) =>
        typeof rule === 'string' ? rule === queue : queue.search(rule) >= 0,
      );
    this.channel = shared.agent.channel({ name, relevant, delivery: 'queued' });
    this.probe = new Probe(model, kit);
    this.queues = new UsedQueues(this.channel, shared.queues, ignores, async (queue) => {
      const depth = (await this.#survey(queue)).get(queue);
      if (depth instanceof Error) throw depth;
      return depth as Depth;
    });
    this.messages = new Messages(this);
    this.#outbox = this.channel.queue({
      name: `${name} connection`,
      key: `amqp-connection:${randomUUID()}`,
      temporary: true,
      count: () => this.#countOutbox(),
      // A snapshot pairs sends with receipts itself, and needs only the flush.
      list: () => this.#flush().then(() => ({ messages: [] })),
    });
    this.#listen();
    kit.control(() => this.#identify().catch(() => undefined));
  }

  retire(): void {
    if (this.#retired) return;
    this.#retired = true;
    this.shared.lost.delete(this);
    this.queues.close();
    this.probe.close();
    if (this.kit.closed || this.unsettled.reason === undefined) this.#outbox.close();
    else realClock.after(SETTLE_MS, () => this.#outbox.close());
  }

  #listen(): void {
    const { kit, model } = this;
    const { connection } = model;
    const track = kit.guard((raw: RawChannel) => {
      // A kit of its own, so that a closed channel is not kept for the sake of undoing it.
      this.shared.agent.adapt('amqplib', raw, (own) => new ChannelTracker(this, own, raw));
    });
    for (const slot of connection.channels.slice(1)) if (slot) track(slot.channel);
    intercept(kit, connection, 'freshChannel', (fresh, args) => {
      const number = fresh();
      track(args[0] as RawChannel);
      return number;
    });
    // A connection that still works is watched until its last publishes are through.
    onCall(kit, model, 'close', () => this.shared.lost.has(this) && this.retire());
    const listeners = {
      blocked: (): void => {
        this.#trouble = 'the broker has blocked the connection';
      },
      unblocked: (): void => {
        this.#trouble = undefined;
      },
      close: kit.guard((error?: unknown) => {
        this.#trouble = 'the connection to the broker was lost';
        if (error) this.shared.lost.add(this);
        else this.retire();
      }),
    };
    for (const [event, listener] of Object.entries(listeners)) {
      connection.prependListener(event, listener);
      kit.onClose(() => connection.off(event, listener));
    }
    kit.onClose(() => this.retire());
    if (connection.expectSocketClose) this.retire();
  }

  get #cluster(): string {
    return this.options.broker ?? this.model.connection.serverProperties?.cluster_name ?? '';
  }

  async #identify(): Promise<void> {
    if (this.queues.broker !== undefined) return;
    // Another broker might answer our questions by closing the application's channel.
    if (this.model.connection.serverProperties?.product !== 'RabbitMQ') {
      throw new Error('only RabbitMQ can be asked');
    }
    const broker = [this.#cluster, await this.probe.vhost()].map(encodeURIComponent).join('/');
    this.queues.identify(broker);
    for (const lost of this.shared.lost) {
      const { broker: theirs } = lost.queues;
      const same = theirs === undefined ? lost.#cluster === this.#cluster : theirs === broker;
      if (!same || lost === this) continue;
      this.queues.inherit(lost.queues);
      lost.retire();
    }
  }

  async #flush(): Promise<void> {
    if (!this.#retired) await this.#survey();
  }

  async #countOutbox(): Promise<QueueCounts> {
    await this.#flush();
    const reason = this.unsettled.reason;
    if (reason !== undefined) throw new Error(`it has ${reason}`);
    return { pending: 0 };
  }

  /** Flushes the channels and counts queues. Callers share a survey, provided it has yet to begin. */
  async #survey(name?: string): Promise<Depths> {
    if (this.#trouble) throw new Error(this.#trouble);
    if (this.queues.overflowed) throw new Error(`it uses over ${MAX_QUEUES} queues`);
    if (this.#open.overdue) throw new Error('the broker does not answer');
    if (!this.#next) {
      const names = new Set<string>();
      const count = (): Promise<Depths> => this.#open.track(() => this.#count(names));
      const depths = this.kit.control(() => this.#last.then(count));
      this.#next = { names, depths };
      this.#last = depths.catch(() => undefined);
    }
    if (name !== undefined) this.#next.names.add(name);
    return this.#next.depths;
  }

  async #count(names: Set<string>): Promise<Depths> {
    this.#next = undefined;
    if (this.queues.broker === undefined) {
      await this.#identify();
      throw new Error('its queues have yet to be asked');
    }
    await Promise.all([...this.trackers].map((tracker) => tracker.flushOutgoing()));
    const depths: Depths = new Map();
    const count = async (name: string): Promise<void> => {
      try {
        depths.set(name, await depthOf(this.probe, name, this.queues.known(name)));
      } catch (error) {
        depths.set(name, error instanceof Error ? error : new Error(String(error)));
      }
    };
    await Promise.all([...names].map(count));
    await Promise.all([...this.trackers].map((tracker) => tracker.flushIncoming()));
    if (this.#trouble) throw new Error(this.#trouble);
    return depths;
  }
}

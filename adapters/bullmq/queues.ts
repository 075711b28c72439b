import { randomUUID } from 'node:crypto';
import {
  type AdapterKit,
  type Channel,
  type Queue,
  type Resource,
  realClock,
} from '../../src/index.js';
import { getOrCreate } from '../../src/util/collections.js';
import {
  backendOf,
  type Client,
  type Connected,
  type Job,
  nameOf,
  type TimeOf,
} from './library.js';
import { countJobs, identify, listJobs, queueKey } from './redis.js';

const RETRY_MS = 100;
const LONGEST_RETRY_MS = 1000;

/** One queue in Redis, however many objects in this agent use it. */
export class WatchedQueue {
  readonly users = new Map<QueueUse, Client>();
  readonly queue: Queue;

  constructor(
    channel: Channel,
    readonly server: string,
    readonly qualifiedName: string,
    readonly name: string,
  ) {
    this.queue = channel.queue({
      name,
      key: queueKey(server, qualifiedName),
      count: async () => countJobs(this.client(), qualifiedName),
      list: async () => {
        if ([...this.users.keys()].some(({ manual }) => manual))
          throw new Error('its jobs are taken with getNextJob');
        return listJobs(this.client(), qualifiedName);
      },
    });
  }

  /** One of the application's own connections, and never a blocking one. */
  client(): Client {
    for (const client of this.users.values()) if (client.status === 'ready') return client;
    throw new Error('Redis is not connected');
  }
}

/** The queues of one agent. */
export class Queues {
  readonly byKey = new Map<string, WatchedQueue>();
  /** The open uses of each qualified name, on whichever server. */
  readonly byName = new Map<string, Set<QueueUse>>();

  constructor(
    readonly kit: AdapterKit,
    readonly channel: Channel,
  ) {}

  /** `own` is the use by the object that made `job`. `use` falls back on any of the same name. */
  useFor(job: Job): { own: QueueUse | undefined; use: QueueUse | undefined } {
    const uses = [...(this.byName.get(job?.queue?.qualifiedName) ?? [])];
    const own = uses.find(({ owner }) => owner === job.queue);
    return { own, use: own ?? uses[0] };
  }
}

/**
 * One Queue, Worker or FlowProducer's use of one broker queue. Until the Redis server is identified,
 * a stand-in queue whose count always fails keeps the real one from being reported as drained.
 */
export class QueueUse {
  watched: WatchedQueue | undefined;
  /** The application takes jobs itself, so their receipts are not seen. */
  manual = false;
  readonly #standIn: Queue;
  #reason = 'Redis is not connected';
  #closed = false;
  #slots: Resource | undefined;
  #stopConsuming: (() => void) | undefined;

  constructor(
    private readonly queues: Queues,
    /** The channel that carries the object's `relevant` option. */
    readonly channel: Channel,
    readonly owner: Connected,
    readonly qualifiedName: string,
    readonly timeOf: TimeOf | undefined,
    readonly name = nameOf(qualifiedName),
  ) {
    this.#standIn = queues.channel.queue({
      name,
      key: `bullmq:unidentified:${randomUUID()}`,
      temporary: true,
      count: () => Promise.reject(new Error(this.#reason)),
    });
    getOrCreate(queues.byName, qualifiedName, () => new Set()).add(this);
    void queues.kit.control(() => this.#connect());
  }

  get queue(): Queue {
    return this.watched?.queue ?? this.#standIn;
  }

  /** Offers a worker's slots to the queue, or withdraws them. */
  consume(slots: Resource | undefined): void {
    if (slots === this.#slots) return;
    this.#stopConsuming?.();
    this.#slots = slots;
    this.#stopConsuming = slots && this.watched?.queue.consume(slots);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.consume(undefined);
    this.#standIn.close();
    const { watched, queues, qualifiedName } = this;
    const sameName = queues.byName.get(qualifiedName);
    if (sameName?.delete(this) && sameName.size === 0) queues.byName.delete(qualifiedName);
    this.watched = undefined;
    if (!watched?.users.delete(this) || watched.users.size > 0) return;
    watched.queue.close();
    queues.byKey.delete(queueKey(watched.server, qualifiedName));
  }

  async #connect(): Promise<void> {
    for (let delay = RETRY_MS; !this.#closed; delay = Math.min(delay * 2, LONGEST_RETRY_MS)) {
      try {
        const client = await backendOf(this.owner).client;
        if (typeof client?.eval !== 'function') {
          this.#reason = 'it is not reached through ioredis';
          this.queues.kit.warn('the bullmq adapter can only read queues through ioredis.');
          return;
        }
        const server = await identify(client, this.qualifiedName);
        if (!this.#closed) this.#join(client, server);
        return;
      } catch (error) {
        this.#reason = error instanceof Error ? error.message : String(error);
        await realClock.sleep(delay);
      }
    }
  }

  #join(client: Client, server: string): void {
    const { byKey, channel } = this.queues;
    const key = queueKey(server, this.qualifiedName);
    const watched =
      byKey.get(key) ?? new WatchedQueue(channel, server, this.qualifiedName, this.name);
    byKey.set(key, watched);
    watched.users.set(this, client);
    this.watched = watched;
    this.#stopConsuming = this.#slots && watched.queue.consume(this.#slots);
    this.#standIn.close();
  }
}

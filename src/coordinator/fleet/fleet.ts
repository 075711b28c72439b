import type { NatsConnection } from 'nats';
import type { Initiator } from '../../initiator/initiator.js';
import type { Incident } from '../../protocol/incident.js';
import { LIMITS } from '../../protocol/limits.js';
import { connectNats, openJetStream, serverOf } from '../../transport/nats-client.js';
import { fleetOf, subjectsOf } from '../../transport/nats-protocol.js';
import { keepAlive, systemClock } from '../../transport/system-clock.js';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../log.js';
import { FleetInitiator } from './fleet-initiator.js';
import { LEASE_TTL_MS, Lease } from './lease.js';
import { NatsAgents } from './nats-agents.js';
import { ROLL_TTL_MS, Roll } from './roll.js';
import { type Change, StreamHistory } from './stream-history.js';
import type { MakeInitiator } from './term.js';

const TICK_MS = 250;
const CLOSE_KEEP_ALIVE_MS = 10_000;
const REQUEST_TIMEOUT_MS = 1000;

/** The coordinator, as its fleet sees it. */
interface Candidate {
  /** `make` builds the initiator for this term. */
  lead(make: MakeInitiator): void;
  standBy(): void;
  announce(incident: Incident): void;
}

/** A coordinator's part in a fleet: it stands by, and leads for as long as it has the lease. */
export class Fleet {
  readonly #unwritten: Change[] = [];
  readonly #loops: Promise<void>[] = [];
  #term: { initiator: Initiator; agents: NatsAgents } | undefined;
  #candidate: Candidate | undefined;
  #work = Promise.resolve();
  #lastFault: string | undefined;
  #closed = false;

  static async open(url: URL, token: string | undefined, self: string, log: Log): Promise<Fleet> {
    const name = fleetOf(url);
    let connection: NatsConnection | undefined;
    try {
      connection = await connectNats(url, token, true);
      const { manager, bucket } = await openJetStream(connection, REQUEST_TIMEOUT_MS);
      const lease = new Lease(await bucket(`stillpoint-${name}-lease`, LEASE_TTL_MS), self);
      const roll = new Roll(await bucket(`stillpoint-${name}-agents`, ROLL_TTL_MS));
      const names = { stream: `stillpoint-${name}-history`, subject: `stillpoint.${name}.history` };
      const history = new StreamHistory(connection, manager, names, log);
      await history.create();
      await history.catchUp();
      return new Fleet(connection, url, lease, roll, history, log);
    } catch (error) {
      await connection?.close();
      const cause = messageOf(error) === '503' ? 'JetStream is not enabled' : messageOf(error);
      throw new Error(`createCoordinator: cannot join the fleet at ${serverOf(url)} (${cause})`);
    }
  }

  private constructor(
    private readonly connection: NatsConnection,
    private readonly url: URL,
    private readonly lease: Lease,
    private readonly roll: Roll,
    readonly history: StreamHistory,
    private readonly log: Log,
  ) {}

  get leading(): boolean {
    return this.#term !== undefined && this.lease.held;
  }

  /** Resolves once it is known whether this coordinator leads at first. */
  async run(candidate: Candidate): Promise<void> {
    this.#candidate = candidate;
    await this.#claim();
    await this.sync();
    // The loops are separate, so that a long read of the history cannot delay the lease's renewal.
    this.#loops.push(
      this.#repeat(() => this.#claim()),
      this.#repeat(() => this.sync()),
    );
  }

  async close(): Promise<void> {
    this.#closed = true;
    const release = keepAlive(CLOSE_KEEP_ALIVE_MS);
    await Promise.all(this.#loops);
    if (this.#term) await this.sync();
    this.#resign();
    await this.lease.release().catch((error) => this.#fault(error));
    await this.connection.close();
    release();
  }

  async #repeat(step: () => Promise<void>): Promise<void> {
    while (!this.#closed) {
      await step();
      await new Promise<void>((resolve) => systemClock.after(TICK_MS, resolve));
    }
  }

  async #claim(): Promise<void> {
    // If the lease has lapsed, the term ends, since another coordinator may have led meanwhile.
    if (!this.lease.held) this.#resign();
    await this.lease.claim().catch((error) => this.#fault(error));
    if (!this.lease.held) this.#resign();
  }

  /** Reads the history and stores what is new. Calls take turns, since each write names the last. */
  sync(): Promise<void> {
    this.#work = this.#work.then(() => this.#syncOnce()).catch((error) => this.#fault(error));
    return this.#work;
  }

  async #syncOnce(): Promise<void> {
    const held = this.lease.held;
    await this.history.catchUp();
    if (held && !this.#term && !this.#closed) await this.#takeOver();
    for (let change = this.#unwritten[0]; change && this.leading; change = this.#unwritten[0]) {
      // A change is stored before it is announced, so that every announced one outlives this process.
      const news = this.history.isNews(change.incident);
      if (news) await this.history.append(change);
      if (this.#unwritten[0] === change) this.#unwritten.shift();
      if (news) this.#candidate?.announce(change.incident);
    }
    if (this.#term && this.leading) await this.roll.write(this.#term.initiator.roster);
    this.#lastFault = undefined;
  }

  async #takeOver(): Promise<void> {
    const enrolled = await this.roll.read();
    if (!this.lease.held || this.#closed) return;
    this.#candidate?.lead((options) => {
      const relays = (instance: string): boolean => agents.has(instance);
      const initiator = new FleetInitiator(
        {
          ...options,
          send: (instance, message) => {
            // The coordinator counts it, and delivers it if the agent is on a WebSocket.
            if (this.leading) options.send(instance, message);
            agents.send(instance, message);
          },
        },
        { history: this.history, enrolled, relays, changed: (change) => this.#changed(change) },
      );
      const held = (): boolean => this.lease.held;
      const subjects = subjectsOf(this.url);
      const agents = new NatsAgents(this.connection, subjects, initiator, held, this.log);
      this.#term = { initiator, agents };
      return initiator;
    });
  }

  #changed(change: Change): void {
    if (this.#unwritten.length >= LIMITS.openIncidents + LIMITS.resolvedIncidents) {
      this.#fault(new Error('the history is too far behind, and an incident was left out'));
    } else if (this.#unwritten.push(change) === 1) void this.sync();
  }

  #resign(): void {
    if (!this.#term) return;
    this.#term.agents.close();
    this.#term = undefined;
    // Unwritten changes can be dropped: the next leader finds the incidents that are still open.
    this.#unwritten.length = 0;
    this.#candidate?.standBy();
  }

  #fault(error: unknown): void {
    const message = `JetStream at ${serverOf(this.url)}: ${messageOf(error)}`;
    if (message !== this.#lastFault) this.log({ event: 'fault', message });
    this.#lastFault = message;
  }
}

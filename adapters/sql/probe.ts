import { type AdapterKit, type Agent, realClock } from '../../src/index.js';
import { LockPoller } from '../toolkit/lock-poller.js';
import {
  type Driver,
  type LockReader,
  type LockReading,
  LocksHidden,
  type Obstacle,
} from './driver.js';

const FIRST_LOOK_MS = 20;
const LONGEST_PAUSE_MS = 200;
/** One failure may be a dropped connection or a busy event loop, so the first retry comes soon. */
const RETRY_MIN_MS = 250;
const RETRY_MAX_MS = 30_000;

export interface ProbedSession {
  readonly id: number;
  /** Called as a reading begins. The result is given that reading, or `undefined` if it failed. */
  expectReading(): (reading: LockReading | undefined) => void;
  unblock(): void;
}

/** Asks one database who blocks the sessions that have a query pending. */
export class Probe {
  readonly poller: LockPoller<ProbedSession>;
  readonly #sessions = new Set<ProbedSession>();
  readonly #unidentified = new Set<ProbedSession>();
  #retryAt = 0;
  #retryMs = RETRY_MIN_MS;
  #warned = false;
  #closed = false;

  constructor(
    private readonly kit: AdapterKit,
    private readonly driver: Driver,
    private readonly reader: LockReader,
    private readonly forget: () => void,
  ) {
    this.poller = new LockPoller(kit, {
      firstLookMs: FIRST_LOOK_MS,
      pauseMs: [FIRST_LOOK_MS, LONGEST_PAUSE_MS],
      serial: true,
      read: (sessions) => this.#read(sessions),
      unblock: (session) => session.unblock(),
      hasEnded: () => this.#closed,
    });
  }

  join(session: ProbedSession): this {
    this.#sessions.add(session);
    return this;
  }

  /** The probe ends with its last session, so its connection never outlives the application's. */
  leave(session: ProbedSession): void {
    if (this.#sessions.delete(session) && this.#sessions.size === 0) this.close();
  }

  close(): void {
    this.#closed = true;
    this.reader.close();
    this.forget();
  }

  /** Gives a reading to a session that may be idle, so that it learns which server it is on. */
  identify(session: ProbedSession): void {
    this.#unidentified.add(session);
    void this.poller.verify();
  }

  /** It never rejects. */
  async cancel(obstacle: Obstacle): Promise<void> {
    try {
      await this.kit.control(obstacle.cancel);
    } catch (error) {
      this.kit.warn(
        `could not cancel a deadlocked ${this.driver.shortName} query (${reasonOf(error)}).`,
      );
    }
  }

  async #read(waiting: ProbedSession[]): Promise<(session: ProbedSession, index: number) => void> {
    const sessions = [...new Set([...waiting, ...this.#unidentified])];
    this.#unidentified.clear();
    const updates = sessions.map((session) => this.kit.guard(session.expectReading()));
    const reading = await this.#ask(sessions.map(({ id }) => id));
    // Queries that are merely slow are polled less and less often.
    if (reading?.contended) this.poller.hurry();
    // Idle sessions learn their server here too, so this is not left to the poller.
    for (const update of updates) update(reading);
    return () => undefined;
  }

  async #ask(sessionIds: number[]): Promise<LockReading | undefined> {
    if (realClock.now() < this.#retryAt) return undefined;
    try {
      const reading = await this.reader.read(sessionIds);
      this.#retryMs = RETRY_MIN_MS;
      return reading;
    } catch (error) {
      this.#retryAt = error instanceof LocksHidden ? Infinity : realClock.now() + this.#retryMs;
      this.#retryMs = Math.min(this.#retryMs * 4, RETRY_MAX_MS);
      if (!this.#warned && !this.#closed) {
        this.kit.warn(
          `cannot see lock waits in ${this.driver.shortName} (${reasonOf(error)}). Pools are still watched.`,
        );
      }
      this.#warned = true;
      return undefined;
    }
  }
}

function reasonOf(error: unknown): string {
  const { message, code } = Object(error) as { message?: string; code?: string };
  return message || code || String(error);
}

/** The agent's one probe for the database that `connection` leads to. */
export function probeFor(agent: Agent, driver: Driver, connection: object, config?: object): Probe {
  const { kit, probes } = agent.adapt(`${driver.id} probe`, agent, (kit) => {
    const probes = new Map<unknown, Probe>();
    kit.onClose(() => {
      for (const probe of probes.values()) probe.close();
    });
    return { kit, probes };
  });
  const key = driver.databaseOf(connection, config);
  const probe =
    probes.get(key) ??
    new Probe(kit, driver, driver.lockReader(connection, config), () => probes.delete(key));
  probes.set(key, probe);
  return probe;
}

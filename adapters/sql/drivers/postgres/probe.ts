import { type AdapterKit, type Agent, realClock } from '../../../../src/index.js';
import type { PgClient } from './client.js';
import { CANCEL_QUERY, LOCKS_QUERY, type LockRequest, type Reading } from './locks.js';
import { type ClientConfig, ProbeConnection } from './probe-connection.js';

export const FIRST_LOOK_MS = 20;
const QUIET_GAP_MAX_MS = 200;
/** One failure may be a dropped connection or a busy event loop, so the pause starts short. */
const RETRY_MIN_MS = 250;
const RETRY_MAX_MS = 30_000;

export interface Findings {
  server: string;
  requests: ReadonlyMap<number, LockRequest>;
}

/** A session, as its probe sees it. */
export interface Watched {
  readonly pid: number;
  /** When its oldest pending query is next worth asking about. */
  readonly dueAt: number;
  /** Called as a reading begins. The result takes that reading, or `undefined` if it failed. */
  expectReading(): (findings: Findings | undefined) => void;
}

/** Asks one database who blocks the sessions that have a query pending. */
export class Probe {
  readonly #watched = new Set<Watched>();
  readonly #unidentified = new Set<Watched>();
  #cancelTimer: (() => void) | undefined;
  #gap = FIRST_LOOK_MS;
  #retryAt = 0;
  #retryMs = RETRY_MIN_MS;
  #warned = false;
  #closed = false;
  readonly #sessions = new Set<Watched>();
  #current: Promise<void> = Promise.resolve();
  #next: Promise<void> | undefined;

  constructor(
    private readonly kit: AdapterKit,
    private readonly connection: ProbeConnection,
    private readonly forget: () => void,
  ) {}

  join(session: Watched): this {
    this.#sessions.add(session);
    return this;
  }

  /** The probe ends with its last session, so its connection never outlives the application's. */
  leave(session: Watched): void {
    if (this.#sessions.delete(session) && this.#sessions.size === 0) this.close();
  }

  close(): void {
    this.#closed = true;
    this.#cancelTimer?.();
    this.connection.close();
    this.forget();
  }

  watch(session: Watched): void {
    this.#watched.add(session);
    if (!this.#cancelTimer) this.#schedule();
  }

  unwatch(session: Watched): void {
    this.#watched.delete(session);
  }

  /** Gives a reading to a session that may be idle, so that it learns which server it is on. */
  identify(session: Watched): void {
    this.#unidentified.add(session);
    void this.read();
  }

  /** Updates every session from a query that starts after this call. It never rejects. */
  readonly read = (): Promise<void> => {
    this.#next ??= this.kit.control(() =>
      this.#current.then(() => {
        this.#next = undefined;
        this.#current = this.#readNow();
        return this.#current;
      }),
    );
    return this.#next;
  };

  /** Cancels the statement of `request`, if the session is still on it. It never rejects. */
  async cancel({ pid, started }: LockRequest): Promise<void> {
    try {
      await this.kit.control(() => this.connection.ask(CANCEL_QUERY, [pid, started]));
    } catch (error) {
      this.kit.warn(`could not cancel a deadlocked Postgres query (${reasonOf(error)}).`);
    }
  }

  #schedule(): void {
    if (this.#closed) return;
    this.#cancelTimer = this.kit.control(() => realClock.after(this.#gap, () => void this.#tick()));
  }

  async #tick(): Promise<void> {
    const now = realClock.now();
    if ([...this.#watched].some((session) => session.dueAt <= now)) await this.read();
    this.#cancelTimer = undefined;
    if (this.#watched.size > 0) this.#schedule();
    else this.#gap = FIRST_LOOK_MS;
  }

  async #readNow(): Promise<void> {
    const sessions = [...new Set([...this.#watched, ...this.#unidentified])];
    this.#unidentified.clear();
    const takers = sessions.map((session) => this.kit.guard(session.expectReading()));
    const findings = await this.#ask(sessions.map((session) => session.pid));
    // Queries that are merely slow must not keep the server busy with our questions.
    this.#gap = findings?.requests.size ? FIRST_LOOK_MS : Math.min(this.#gap * 2, QUIET_GAP_MAX_MS);
    for (const take of takers) take(findings);
  }

  async #ask(pids: number[]): Promise<Findings | undefined> {
    if (realClock.now() < this.#retryAt) return undefined;
    try {
      const { server, pid, requests } = await this.connection.ask<Reading>(LOCKS_QUERY, [pids]);
      if (pid === this.connection.pid) {
        this.#retryMs = RETRY_MIN_MS;
        return { server, requests: new Map(requests?.map((request) => [request.pid, request])) };
      }
      this.#giveUp('a pooler such as PgBouncer hides the session ids', Number.POSITIVE_INFINITY);
    } catch (error) {
      this.#giveUp(reasonOf(error), this.#retryMs);
      this.#retryMs = Math.min(this.#retryMs * 4, RETRY_MAX_MS);
    }
    return undefined;
  }

  #giveUp(reason: string, forMs: number): void {
    this.#retryAt = realClock.now() + forMs;
    if (this.#warned || this.#closed) return;
    this.#warned = true;
    this.kit.warn(`cannot see lock waits in Postgres (${reason}). Pools are still watched.`);
  }
}

function reasonOf(error: unknown): string {
  const { message, code } = Object(error) as { message?: string; code?: string };
  return message || code || String(error);
}

/** The agent's one probe for the database that `client` is connected to. */
export function probeFor(agent: Agent, client: PgClient, config: ClientConfig | undefined): Probe {
  const { kit, probes } = agent.adapt('pg probe', agent, (kit) => {
    const probes = new Map<unknown, Probe>();
    kit.onClose(() => {
      for (const probe of probes.values()) probe.close();
    });
    return { kit, probes };
  });
  const { host, port, database, user } = client.connectionParameters;
  // With a stream of its own, a client's host and port say nothing about where it leads.
  const key = config?.stream ? config : JSON.stringify([host, port, database, user]);
  const probe =
    probes.get(key) ??
    new Probe(kit, new ProbeConnection(client, config), () => probes.delete(key));
  probes.set(key, probe);
  return probe;
}

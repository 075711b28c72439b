import { type AdapterKit, type Agent, type Hold, realClock, type Wait } from '../../src/index.js';
import type { Callback, Driver, LockReading, Obstacle, Query, SessionListener } from './driver.js';
import { drivers } from './drivers/index.js';
import { type Probe, type ProbedSession, probeFor } from './probe.js';

const LOOK_GAP_MAX_MS = 1000;

/** The waits of calls such as `pool.query`. A query made inside their `enter` reuses the wait. */
export const operations = new WeakSet<Wait>();

interface PendingQuery {
  wait: Wait;
  text: string;
  startedAt: number;
  unuse: (() => void) | undefined;
  blocked?: boolean;
  brokenBy?: Error;
  cancelled?: Promise<void>;
}

/** One connection: its pending queries, and the hold that counts as the holder of its locks. */
class Session implements ProbedSession, SessionListener {
  #probe: Probe | undefined;
  #hold: Hold | undefined;
  #server: string | undefined;
  /** Oldest first, which is the order in which the server runs them. */
  readonly #pending: PendingQuery[] = [];
  /** The agent counts a stream or an open transaction as work until these are called. */
  #endStream: (() => void) | undefined;
  #endTransaction: (() => void) | undefined;

  constructor(
    private readonly kit: AdapterKit,
    private readonly driver: Driver,
    private readonly connection: object,
    private readonly findProbe: () => Probe,
  ) {
    driver.watch(kit, connection, this);
    kit.onClose(() => this.ended());
  }

  /** A session joins its probe at its first use, so a client that never connects keeps no probe open. */
  private get probe(): Probe {
    this.#probe ??= this.findProbe().join(this);
    return this.#probe;
  }

  get id(): number {
    return this.driver.sessionId(this.connection);
  }

  heldBy(hold: Hold): void {
    this.#hold = hold;
    hold.claim(this.#matches);
  }

  expectReading(): (reading: LockReading | undefined) => void {
    const asked = [...this.#pending];
    return (reading) => {
      if (reading && !this.#server && this.id) {
        this.#server = reading.server;
        this.#hold?.claim(this.#matches);
      }
      const [oldest] = asked;
      // If that query has ended since, the reading may be about it and not about the next.
      if (!oldest || oldest !== this.#pending[0]) return;
      const { poller } = this.probe;
      // The longer a query has run, the less often it causes a poll.
      poller.add(this, Math.min(realClock.now() - oldest.startedAt, LOOK_GAP_MAX_MS));
      const obstacle = reading?.obstacleOf(this.id, oldest.text);
      if (!reading || !obstacle) return this.unblock();
      const { kind, name, doubt, sessionIds } = obstacle;
      const heldBy = sessionIds.sort().map((id) => this.#keyOf(reading.server, id));
      if (this.kit.breaks) {
        oldest.wait.onBreak((error) => this.#cancel(oldest, obstacle, error), { patient: true });
      }
      for (const query of asked) {
        if (!this.#pending.includes(query)) continue;
        query.blocked = true;
        query.wait.blockOn({ kind, name, doubt, heldBy, verify: poller.verify });
      }
    };
  }

  #keyOf(server: string, id: number): string {
    return `${this.driver.id}:${server}:${id}`;
  }

  readonly #matches = (key: string): boolean => {
    if (this.#server) return key === this.#keyOf(this.#server, this.id);
    if (key.startsWith(`${this.driver.id}:`) && key.endsWith(`:${this.id}`))
      this.probe.identify(this);
    return false;
  };

  unblock(): void {
    for (const query of this.#pending) this.#unblock(query);
  }

  #unblock(query: PendingQuery): void {
    if (query.blocked) query.wait.link(undefined);
    query.blocked = false;
  }

  #cancel(query: PendingQuery, obstacle: Obstacle, error: Error): void {
    if (query !== this.#pending[0]) return;
    query.brokenBy = error;
    query.cancelled = this.probe.cancel(obstacle);
  }

  query({ text, label, callback }: Query, send: (callback?: Callback) => unknown): unknown {
    const outer = this.kit.currentWait();
    const shared = outer && operations.has(outer) ? outer : undefined;
    const wait = shared ?? this.kit.wait({ label, callback: !!callback });
    const query = this.#begin(wait, text);
    try {
      if (!callback) {
        const result = this.#settling(query, send() as Promise<unknown>);
        return shared ? result : wait.track(result);
      }
      const deliver = this.kit.bind(callback);
      const session = this;
      const done = function (this: unknown, error: unknown, ...rest: unknown[]): void {
        session.#finish(query);
        const answer = (): void => {
          if (!shared) wait.end();
          deliver.call(this, error ? (query.brokenBy ?? error) : error, ...rest);
        };
        if (query.cancelled) void query.cancelled.then(() => realClock.defer(answer));
        else answer();
      };
      return send(done);
    } catch (error) {
      this.#finish(query);
      if (!shared) wait.end();
      throw error;
    }
  }

  /** Holds back the result until a cancellation is over, so that it cannot hit the next query. */
  #settling(query: PendingQuery, result: Promise<unknown>): Promise<unknown> {
    return result.then(
      (value) => {
        this.#finish(query);
        return query.cancelled ? query.cancelled.then(() => value) : value;
      },
      async (error: unknown) => {
        this.#finish(query);
        if (query.cancelled) await query.cancelled;
        throw error;
      },
    );
  }

  #begin(wait: Wait, text: string): PendingQuery {
    const query = { wait, text, startedAt: realClock.now(), unuse: this.#hold?.use() };
    if (this.#pending.push(query) === 1) this.probe.poller.add(this);
    return query;
  }

  #finish(query: PendingQuery): void {
    const index = this.#pending.indexOf(query);
    if (index < 0) return;
    this.#pending.splice(index, 1);
    query.unuse?.();
    this.#unblock(query);
    // The queries behind this one were blocked only because it was.
    if (index === 0) this.unblock();
    if (this.#pending.length === 0) this.probe.poller.delete(this);
    else this.probe.poller.add(this);
  }

  /** A stream is not a wait. It counts as work, and keeps its connection from looking leaked. */
  stream(onDrained: (listener: () => void) => void): void {
    // Streams that overlap are counted as one, because they all end with the same event.
    if (this.#endStream) return;
    const undos = [this.#hold?.use(), this.kit.busy(`a ${this.driver.name} cursor or stream`)];
    this.#endStream = () => {
      this.#endStream = undefined;
      for (const undo of undos) undo?.();
    };
    onDrained(this.#endStream);
  }

  transaction(isOpen: boolean): void {
    if (isOpen) this.#endTransaction ??= this.kit.busy(`an open ${this.driver.name} transaction`);
    else {
      this.#endTransaction?.();
      this.#endTransaction = undefined;
    }
  }

  ended(): void {
    this.transaction(false);
    this.#endStream?.();
    this.#probe?.leave(this);
  }
}

/**
 * Tracks a connection's queries as waits, and follows them into the server's locks. Until `hold` is
 * released, it is in use while a query runs, and counts as the holder of the session's locks. Call
 * this at every checkout, with the settings that the connection was made from. A connection that no
 * driver recognises is left alone.
 */
export function watchSession(agent: Agent, connection: object, hold?: Hold, config?: object): void {
  const driver = drivers.find((each) => each.recognises(connection));
  if (!driver) return;
  const findProbe = (): Probe => probeFor(agent, driver, connection, config);
  const session = agent.adapt(
    `${driver.id} session`,
    connection,
    (kit) => new Session(kit, driver, connection, findProbe),
  );
  if (hold) session.heldBy(hold);
}

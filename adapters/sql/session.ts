import { type AdapterKit, type Agent, type Hold, realClock, type Wait } from '../../src/index.js';
import {
  type Callback,
  isPgClient,
  isSubmittable,
  labelOf,
  type PgClient,
  textOf,
} from './drivers/postgres/client.js';
import { type LockRequest, obstacleOf } from './drivers/postgres/locks.js';
import {
  FIRST_LOOK_MS,
  type Findings,
  type Probe,
  probeFor,
  type Watched,
} from './drivers/postgres/probe.js';
import type { ClientConfig } from './drivers/postgres/probe-connection.js';

const LOOK_GAP_MAX_MS = 1000;
const IDLE = 'I';

/** Waits that stand for a whole operation. A query made inside `enter` is recorded on that wait. */
export const operations = new WeakSet<Wait>();

export interface SessionOptions {
  /** What the client was made from. The probe takes a `password` or `stream` function from it. */
  config?: ClientConfig | undefined;
}

interface PendingQuery {
  wait: Wait;
  text: string;
  startedAt: number;
  unuse: (() => void) | undefined;
  blocked?: boolean;
  brokenBy?: Error;
  cancelled?: Promise<void>;
}

/** One connection: its pending queries, and the hold that answers for its locks. */
class Session implements Watched {
  dueAt = 0;
  #probe: Probe | undefined;
  #hold: Hold | undefined;
  #server: string | undefined;
  /** Oldest first, which is the order in which the server runs them. */
  readonly #pending: PendingQuery[] = [];
  /** These end the work of a cursor or stream, and of an open transaction. */
  #endStream: (() => void) | undefined;
  #endTransaction: (() => void) | undefined;

  constructor(
    private readonly kit: AdapterKit,
    private readonly client: PgClient,
    private readonly findProbe: () => Probe,
  ) {
    const session = this;
    kit.intercept(
      client,
      'query',
      (query) =>
        function (this: unknown, ...args: unknown[]): unknown {
          return session.#query(args, (passed) => query.apply(this, passed));
        },
    );
    const { connection } = client;
    const ready = kit.guard((message: { status: string }) => this.#ready(message.status));
    const ended = kit.guard(() => this.#ended());
    connection?.on?.('readyForQuery', ready);
    // It comes first, so that the probe has hung up when the application hears that its pool has ended.
    connection?.prependListener?.('end', ended);
    kit.onClose(() => {
      connection?.off?.('readyForQuery', ready);
      connection?.off?.('end', ended);
      this.#ended();
    });
  }

  /** A session joins its probe at its first use, so a client that never connects keeps no probe open. */
  private get probe(): Probe {
    this.#probe ??= this.findProbe().join(this);
    return this.#probe;
  }

  get pid(): number {
    return this.client.processID ?? 0;
  }

  heldBy(hold: Hold): void {
    this.#hold = hold;
    hold.claim(this.#matches);
  }

  expectReading(): (findings: Findings | undefined) => void {
    const asked = [...this.#pending];
    return (findings) => {
      if (findings && !this.#server && this.pid) {
        this.#server = findings.server;
        this.#hold?.claim(this.#matches);
      }
      const [oldest] = asked;
      // If that query has ended since, the reading may be about it and not about the next.
      if (!oldest || oldest !== this.#pending[0]) return;
      const now = realClock.now();
      this.dueAt = now + Math.min(now - oldest.startedAt, LOOK_GAP_MAX_MS);
      this.#follow(asked, findings);
    };
  }

  readonly #matches = (key: string): boolean => {
    if (this.#server) return key === keyOf(this.#server, this.pid);
    if (key.startsWith('pg:') && key.endsWith(`:${this.pid}`)) this.probe.identify(this);
    return false;
  };

  #follow(queries: PendingQuery[], findings: Findings | undefined): void {
    const oldest = queries[0] as PendingQuery;
    const request = findings?.requests.get(this.pid);
    // Another statement means a cursor that is ahead of ours, or another server behind the same name.
    const ours = request?.statement && oldest.text.startsWith(request.statement);
    const obstacle = findings && ours ? obstacleOf(request, findings.requests) : undefined;
    if (!findings || !request || !obstacle) {
      for (const query of queries) this.#unblock(query);
      return;
    }
    const { pids, ...lock } = obstacle;
    const heldBy = pids.sort().map((pid) => keyOf(findings.server, pid));
    if (this.kit.breaks) {
      oldest.wait.onBreak((error) => this.#cancel(oldest, request, error), { patient: true });
    }
    for (const query of queries) {
      if (!this.#pending.includes(query)) continue;
      query.blocked = true;
      query.wait.blockOn({ ...lock, heldBy, verify: this.probe.read });
    }
  }

  #unblock(query: PendingQuery): void {
    if (query.blocked) query.wait.link(undefined);
    query.blocked = false;
  }

  #cancel(query: PendingQuery, request: LockRequest, error: Error): void {
    if (query !== this.#pending[0]) return;
    query.brokenBy = error;
    query.cancelled = this.probe.cancel(request);
  }

  #query(args: unknown[], send: (args: unknown[]) => unknown): unknown {
    const [config] = args;
    if (isSubmittable(config)) this.#beginStream();
    if (!config || isSubmittable(config)) return send(args);
    const at = args.findLastIndex((arg, index) => index > 0 && typeof arg === 'function');
    const callback = at > 0 ? args[at] : (config as { callback?: unknown }).callback;
    if (callback && typeof callback !== 'function') return send(args);

    const outer = this.kit.currentWait();
    const shared = outer && operations.has(outer) ? outer : undefined;
    const wait = shared ?? this.kit.wait({ label: () => labelOf(config), callback: !!callback });
    const query = this.#begin(wait, textOf(config, this.client));
    try {
      if (!callback) {
        const result = this.#settling(query, send(args) as Promise<unknown>);
        return shared ? result : wait.track(result);
      }
      const deliver = this.kit.bind(callback as Callback);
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
      // pg prefers a callback argument to the one in a config object.
      return send(at > 0 ? args.with(at, done) : [config, args[1], done]);
    } catch (error) {
      this.#finish(query);
      if (!shared) wait.end();
      throw error;
    }
  }

  /** The caller hears only once a cancellation is over, so that it cannot hit their next query. */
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
    if (this.#pending.push(query) === 1) {
      this.dueAt = query.startedAt + FIRST_LOOK_MS;
      this.probe.watch(this);
    }
    return query;
  }

  #finish(query: PendingQuery): void {
    const index = this.#pending.indexOf(query);
    if (index < 0) return;
    this.#pending.splice(index, 1);
    query.unuse?.();
    this.#unblock(query);
    // What was queued behind it was blocked only through it.
    if (index === 0) for (const next of this.#pending) this.#unblock(next);
    if (this.#pending.length === 0) this.probe.unwatch(this);
    else this.dueAt = realClock.now() + FIRST_LOOK_MS;
  }

  /** A cursor is no wait, but it is work, and a connection that streams has not leaked. */
  #beginStream(): void {
    // A stream that was queued behind another is over by the same 'drain'.
    if (this.#endStream) return;
    const undos = [this.#hold?.use(), this.kit.busy('a PostgreSQL cursor or stream')];
    const end = (): void => {
      this.#endStream = undefined;
      for (const undo of undos) undo?.();
    };
    this.#endStream = end;
    // A listener of the application's may begin the next stream.
    this.client.prependOnceListener('drain', end);
  }

  /** The server says after each statement whether the session is idle or in a transaction. */
  #ready(status: string): void {
    if (status === IDLE) {
      this.#endTransaction?.();
      this.#endTransaction = undefined;
    } else this.#endTransaction ??= this.kit.busy('an open PostgreSQL transaction');
  }

  #ended(): void {
    this.#ready(IDLE);
    this.#endStream?.();
    this.#probe?.leave(this);
  }
}

function keyOf(server: string, pid: number): string {
  return `pg:${server}:${pid}`;
}

/**
 * Tracks a client's queries as waits, and follows them into the server's locks. Until `hold` is
 * released, it is in use while a query runs, and answers for the session's locks. Call it at every
 * checkout. Anything but a `pg.Client` is left alone.
 *
 * @example
 * resource.acquire(take, { granted: (client, hold) => { watchSession(agent, client, hold); return client; } });
 */
export function watchSession(
  agent: Agent,
  client: unknown,
  hold: Hold | undefined,
  options?: SessionOptions,
): void {
  if (!isPgClient(client)) return;
  const session = agent.adapt(
    'pg session',
    client,
    (kit) => new Session(kit, client, () => probeFor(agent, client, options?.config)),
  );
  if (hold) session.heldBy(hold);
}

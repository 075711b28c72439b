import type { AdapterKit } from '../../src/index.js';

export type Callback = (error: unknown, ...results: unknown[]) => unknown;

/** Everything that is specific to one database and its client library. `C` is a connection. */
export interface Driver<C extends object = object> {
  /** The prefix of its keys. */
  id: string;
  /** The database's name in reports, and in warnings. */
  name: string;
  shortName: string;
  /** What each ORM calls it. */
  orms: Record<'sequelize' | 'typeorm' | 'prisma', string>;
  recognises(connection: unknown): connection is C;
  /** The server's id for the session, or 0 before it has connected. */
  sessionId(connection: C): number;
  /** These two take the first argument of a call to `query`. */
  textOf(query: unknown): string;
  isStream(query: unknown): boolean;
  /** Tells `listener` what happens on the connection, until the kit closes. */
  watch(kit: AdapterKit, connection: C, listener: SessionListener): void;
  /** Connections with the same result share a probe. `config` is what their pool made them from. */
  databaseOf(connection: C, config: object | undefined): unknown;
  lockReader(connection: C, config: object | undefined): LockReader;
}

export interface SessionListener {
  /** Must call `send`, with a replacement for `callback` if there is one. The caller gets the result. */
  query(query: Query, send: (callback?: Callback) => unknown): unknown;
  /** A cursor or stream has begun. `onDrained` registers a listener for the end of all of them. */
  stream(onDrained: (listener: () => void) => void): void;
  transaction(isOpen: boolean): void;
  ended(): void;
}

export interface Query {
  text: string;
  label(): string;
  callback: Callback | undefined;
}

/** Asks the server who blocks whom, on a connection of its own. */
export interface LockReader {
  read(sessionIds: number[]): Promise<LockReading>;
  close(): void;
}

/** A `read` that rejects with this is never tried again. */
export class LocksHidden extends Error {}

export interface LockReading {
  /** The same under every host name, and new at each start of the server. */
  server: string;
  /** Whether any session was found waiting for a lock. */
  contended: boolean;
  /** What blocks the session, provided that it is running the statement `text`. */
  obstacleOf(sessionId: number, text: string): Obstacle | undefined;
}

export interface Obstacle {
  kind: string;
  name: string;
  sessionIds: number[];
  doubt?: string;
  /** Cancels the blocked statement, if the session is still running it. */
  cancel(): Promise<unknown>;
}

const VERB =
  /^\s*(select|insert|update|delete|merge|lock|alter|create|drop|truncate|begin|commit|rollback)\b/i;

/** Names a statement by its verb, so that only a word from a fixed list leaves the process. */
export function labelOf(text: string): string {
  const verb = VERB.exec(text)?.[1];
  return verb ? `${verb.toUpperCase()} query` : 'query';
}

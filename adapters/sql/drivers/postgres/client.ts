import type { EventEmitter } from 'node:events';
import { hasMethods } from '../../../toolkit/arguments.js';

export type Callback = (error: unknown, ...results: unknown[]) => unknown;

/** The parts of a `pg.Client` that are used here. */
export interface PgClient {
  query(...args: unknown[]): unknown;
  connect(): Promise<unknown>;
  end(): Promise<unknown>;
  on(event: string, listener: () => void): unknown;
  prependOnceListener(event: string, listener: () => void): unknown;
  release?(): void;
  processID?: number | null;
  connectionParameters: Record<string, unknown>;
  connection?: Partial<Pick<EventEmitter, 'on' | 'off' | 'prependListener'>> & {
    stream?: { unref?(): void; destroy?(): void };
    parsedStatements?: Record<string, unknown>;
  };
}

export function isPgClient(value: unknown): value is PgClient {
  return hasMethods(value, 'query', 'connect', 'once') && 'connectionParameters' in Object(value);
}

/** A cursor or stream, which talks to the server by itself. */
export function isSubmittable(config: unknown): boolean {
  return hasMethods(config, 'submit');
}

/** A statement that `client` has prepared can be run by its name alone. */
export function textOf(config: unknown, client?: PgClient): string {
  if (typeof config === 'string') return config;
  const query = config as { text?: unknown; name?: string } | undefined;
  const text = query?.text ?? (query?.name && client?.connection?.parsedStatements?.[query.name]);
  return typeof text === 'string' ? text : '';
}

const VERB =
  /^\s*(select|insert|update|delete|merge|lock|alter|create|drop|truncate|begin|commit|rollback)\b/i;

/** Only a word from a fixed list leaves the process. */
export function labelOf(config: unknown): string {
  const verb = VERB.exec(textOf(config))?.[1];
  return verb ? `${verb.toUpperCase()} query` : 'query';
}

import type { EventEmitter } from 'node:events';
import { hasMethods } from '../../../toolkit/arguments.js';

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

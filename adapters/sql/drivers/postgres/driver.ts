import type { AdapterKit } from '../../../../src/index.js';
import { hasMethods } from '../../../toolkit/arguments.js';
import { intercept } from '../../../toolkit/around.js';
import { type Callback, type Driver, labelOf, type SessionListener } from '../../driver.js';
import { isPgClient, type PgClient } from './client.js';
import { readLocks } from './locks.js';
import { type ClientConfig, ProbeConnection } from './probe-connection.js';

const IDLE = 'I';

/** A cursor or stream talks to the server by itself. */
function isStream(config: unknown): boolean {
  return hasMethods(config, 'submit');
}

/** A statement that `client` has prepared can be run by its name alone. */
function textOf(config: unknown, client?: PgClient): string {
  if (typeof config === 'string') return config;
  const query = config as { text?: unknown; name?: string } | undefined;
  const text = query?.text ?? (query?.name && client?.connection?.parsedStatements?.[query.name]);
  return typeof text === 'string' ? text : '';
}

function watch(kit: AdapterKit, client: PgClient, listener: SessionListener): void {
  intercept(kit, client, 'query', (query, args) => {
    const [config] = args;
    // Ours must run first, because a listener of the application's may begin the next stream.
    if (isStream(config)) listener.stream((end) => client.prependOnceListener('drain', end));
    if (!config || isStream(config)) return query();
    const at = args.findLastIndex((arg, index) => index > 0 && typeof arg === 'function');
    const given = at > 0 ? args[at] : (config as { callback?: unknown }).callback;
    if (given && typeof given !== 'function') return query();
    const label = (): string => labelOf(textOf(config));
    const callback = given as Callback | undefined;
    return listener.query({ text: textOf(config, client), label, callback }, (done) => {
      if (!done) return query();
      // pg prefers a callback argument to the one in a config object.
      return query(at > 0 ? args.with(at, done) : [config, args[1], done]);
    });
  });
  const { connection } = client;
  // The server says after each statement whether the session is idle or in a transaction.
  const ready = kit.guard(({ status }: { status: string }) =>
    listener.transaction(status !== IDLE),
  );
  const ended = kit.guard(() => listener.ended());
  connection?.on?.('readyForQuery', ready);
  // Ours runs first, so that the probe has hung up before the application hears that its pool ended.
  connection?.prependListener?.('end', ended);
  kit.onClose(() => {
    connection?.off?.('readyForQuery', ready);
    connection?.off?.('end', ended);
  });
}

export const postgres: Driver<PgClient> = {
  id: 'pg',
  name: 'PostgreSQL',
  shortName: 'Postgres',
  orms: { sequelize: 'postgres', typeorm: 'postgres', prisma: '@prisma/adapter-pg' },
  recognises: isPgClient,
  sessionId: (client) => client.processID ?? 0,
  textOf,
  isStream,
  watch,
  databaseOf(client, config: ClientConfig | undefined): unknown {
    const { host, port, database, user } = client.connectionParameters;
    // With a stream of its own, a client's host and port say nothing about where it leads.
    return config?.stream ? config : JSON.stringify([host, port, database, user]);
  },
  lockReader(client, config) {
    const connection = new ProbeConnection(client, config);
    return { read: (pids) => readLocks(connection, pids), close: () => connection.close() };
  },
};

import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { describe } from 'vitest';

const { env } = process;
export const SERVERS = {
  postgres: env.TEST_POSTGRES_URL ?? 'postgres://postgres@127.0.0.1:5432/postgres',
  redis: env.TEST_REDIS_URL ?? 'redis://127.0.0.1:6379',
  rabbitmq: env.TEST_RABBITMQ_URL ?? 'amqp://127.0.0.1:5672',
  nats: env.TEST_NATS_URL ?? 'nats://127.0.0.1:4222',
};
type Server = keyof typeof SERVERS;

const HOW_TO_GET: Record<Server, string> = {
  postgres: 'docker run -p 127.0.0.1:5432:5432 -e POSTGRES_HOST_AUTH_METHOD=trust postgres:15',
  redis: 'docker run -p 127.0.0.1:6379:6379 redis:7',
  rabbitmq: 'docker run -p 127.0.0.1:5672:5672 rabbitmq:3',
  nats: 'docker run -p 127.0.0.1:4222:4222 nats -js',
};

async function isUp(server: Server) {
  const { hostname, port } = new URL(SERVERS[server]);
  const socket = connect(Number(port), hostname);
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/** `describe` for a suite that needs something. Without it the suite is skipped, or in CI fails. */
export function describeUnless(missing: string | undefined) {
  if (missing && env.CI === 'true') throw new Error(missing);
  if (missing) process.stderr.write(`Skipping a suite. ${missing}\n`);
  return describe.skipIf(missing);
}

/** Use as `const describeWith = await needs('postgres');`. */
export async function needs(...servers: Server[]) {
  for (const server of servers) {
    if (await isUp(server)) continue;
    const setting = `TEST_${server.toUpperCase()}_URL`;
    return describeUnless(`It needs ${server}: set ${setting}, or run \`${HOW_TO_GET[server]}\`.`);
  }
  return describeUnless(undefined);
}

/** A name that is safe for a table, key or queue, and that no other run uses. */
export function uniqueName(prefix = 'test') {
  return `stillpoint_${prefix}_${randomBytes(5).toString('hex')}`;
}

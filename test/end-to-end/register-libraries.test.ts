import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { generated, generatePrismaClient } from '../adapters/transactions-orms.js';
import { NODES } from '../support/nodes.js';
import { until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { startCoordinator } from '../support/stillpoint.js';
import { place, start } from './register-programs.js';

const describeWith = await needs('postgres', 'redis', 'rabbitmq');
const CONFIRMED = [
  'async-mutex',
  'p-limit',
  'p-queue',
  'generic-pool',
  'axios',
  'drizzle',
  'sequelize',
  'typeorm',
  'prisma',
];
const UNNAMED = ['redlock', 'bullmq', 'amqplib'];

describeWith('every library under the hook', () => {
  beforeAll(() => {
    generatePrismaClient();
    // This output folder gets a copy of the runtime. The default one uses the package's, as here.
    const runtime = "module.exports = require('@prisma/client/runtime/client.js');";
    writeFileSync(join(generated, 'client', 'runtime', 'client.js'), runtime);
  });
  afterAll(() => rmSync(generated, { recursive: true, force: true }));

  const ways = NODES.flatMap((node) => ['import', 'require'].map((how) => ({ ...node, how })));
  test.each(ways)('is watched when loaded by $how on Node $major', async ({ how, path }) => {
    const { coordinator, heard } = await startCoordinator();
    const NAME = uniqueName('hook');
    // These run in reverse, so the program has gone by then.
    onTestFinished(async () => {
      const redis = new Redis(SERVERS.redis);
      await redis.del(NAME, ...(await redis.keys(`bull:${NAME}:*`)));
      redis.disconnect();
    });
    const names = [...CONFIRMED, 'pg', ...UNNAMED];
    const program = start('libraries.mjs', {
      execPath: path,
      args: [how, ...names],
      env: {
        NAME,
        POSTGRES: SERVERS.postgres,
        REDIS: SERVERS.redis,
        RABBITMQ: SERVERS.rabbitmq,
        PRISMA_CLIENT: join(generated, 'client', 'index.js'),
        STILLPOINT_COORDINATOR: coordinator.url,
        STILLPOINT_SUSPECT_AFTER_MS: '0.1s',
      },
    });
    const found = (matches: (incident: any) => boolean, what: string) =>
      until(() => heard.deadlock.find(matches), what).catch((error) => {
        throw new Error(`${error.message}\n${program.stderr}`);
      });
    const madeAt = (incident: any, tag: string) =>
      incident.resources.some(({ name }: any) => name.endsWith(place('libraries.mjs', tag)));

    for (const name of CONFIRMED) {
      await found((each) => madeAt(each, name) && each.verdict === 'confirmed', name);
    }
    await found((each) => madeAt(each, 'pg'), 'pg');
    const mentions = (items: any[]) => items.some(({ name }) => name.includes(NAME));
    const ofKind = (each: any, kind: RegExp) =>
      each.resources.some((one: any) => kind.test(one.kind));
    await found((each) => mentions(each.resources) && ofKind(each, /lock/), 'redlock');
    await found((each) => mentions(each.resources) && ofKind(each, /worker/), 'bullmq');
    await found((each) => mentions(each.tasks) && ofKind(each, /mutex/), 'amqplib');
    expect(program.stderr).not.toContain('is not watched');
  });
});

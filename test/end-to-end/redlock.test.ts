import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import { formatIncident } from 'stillpoint';
import { expect, onTestFinished, test } from 'vitest';
import { messageFrom, type Program, sleep, startProgram, until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { lineOf, startCoordinator } from '../support/stillpoint.js';

const fixture = fileURLToPath(new URL('fixtures/redlock-transfer.cjs', import.meta.url));
const describeWithRedis = await needs('redis');
const says = (program: Program, text: string) => messageFrom(program, (said) => said === text);

async function setUp() {
  const [a, b] = [uniqueName('a'), uniqueName('b')];
  onTestFinished(async () => {
    const redis = new Redis(SERVERS.redis);
    await redis.del(a, b);
    await redis.quit();
  });
  const watched = await startCoordinator();
  const start = (service: string, ...keys: string[]) =>
    startProgram(fixture, { args: [service, watched.coordinator.url, SERVERS.redis, ...keys] });
  return { ...watched, a, b, start };
}

describeWithRedis('shared locks across two processes', () => {
  test('in opposite order they deadlock, and the report shows lines and expiry', async () => {
    const { a, b, heard, start } = await setUp();
    const programs = [start('left', a, b), start('right', b, a)];
    for (const program of programs) await says(program, 'holding');
    for (const { child } of programs) child.send('go');
    const incident = await until(() => heard.deadlock[0]);
    expect(incident).toMatchObject({ verdict: 'confirmed', services: ['left', 'right'] });
    const report = formatIncident(incident);
    for (const key of [a, b]) {
      expect(report).toMatch(new RegExp(`The lock "${key}" expires in \\d+\\.\\d s`));
    }
    expect(report).toContain(`redlock-transfer.cjs:${lineOf(fixture, 'second lock')}`);
  });

  test('in the same order one waits for the other, and nothing is reported', async () => {
    const { a, b, coordinator, heard, start } = await setUp();
    const left = start('left', a, b);
    await says(left, 'holding');
    const right = start('right', a, b);
    await says(right, 'asking');
    await sleep(400);
    expect(await coordinator.check()).toEqual([]);
    for (const program of [left, right]) {
      await says(program, 'holding');
      program.child.send('go');
      await says(program, 'done');
    }
    expect(heard).toMatchObject({ deadlock: [], leak: [], stall: [] });
  });
});

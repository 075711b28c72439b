import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { MAJORS, startScene } from '../adapters/bullmq-scene.js';
import { messageFrom, sleep, startProgram, until } from '../support/processes.js';
import { needs, SERVERS } from '../support/servers.js';
import { lineOf } from '../support/stillpoint.js';

const describeWith = await needs('redis');
const path = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));
const fixture = path('fixtures/bullmq-replica.mjs');

describeWith.each(MAJORS)('two replicas on bullmq $major', ({ major, library }) => {
  const startReplica = ({ coordinator, prefix }: Awaited<ReturnType<typeof startScene>>) =>
    startProgram(fixture, {
      args: [major === 5 ? 'bullmq5' : 'bullmq', coordinator.url, SERVERS.redis, prefix],
    });

  test('both full is confirmed, with the line', async () => {
    const scene = await startScene(library);
    const replicas = [startReplica(scene), startReplica(scene)];
    await Promise.all(replicas.map((replica) => messageFrom(replica)));
    await scene.queue().addBulk(replicas.map(() => ({ name: 'parent', data: {} })));
    await until(() => replicas.every(({ messages }) => messages.includes('busy')));
    for (const { child } of replicas) child.send('go');
    const { verdict, tasks } = await until(() => scene.heard.deadlock[0]);
    expect(verdict).toBe('confirmed');
    expect(new Set(tasks.map(({ instance }) => instance)).size).toBe(2);
    const line = lineOf(fixture, 'awaits child');
    expect(tasks.map(({ waits }) => waits[0]?.site?.line)).toEqual([line, line]);
  });

  test('a free worker in the other process raises nothing', async () => {
    const scene = await startScene(library);
    const replica = startReplica(scene);
    // It is held back, so that the child stays in line while the coordinator looks.
    const free = scene.worker(async () => 'done', { autorun: false });
    await Promise.all([messageFrom(replica), free.waitUntilReady()]);
    const queue = scene.queue();
    await queue.add('parent', {});
    replica.child.send('go');
    await until(async () => replica.messages.includes('busy') && (await queue.getWaitingCount()));
    await sleep(400);
    expect(await scene.coordinator.check()).toEqual([]);
    void free.run();
    await scene.coordinator.drained();
    expect(await queue.getCompletedCount()).toBe(2);
    expect(scene.heard.deadlock).toEqual([]);
  });
});

describeWith('the crawler example', () => {
  test('visits every page, cleans up and exits', async () => {
    const program = startProgram(path('../../examples/crawler.mjs'), {
      env: { REDIS_URL: SERVERS.redis },
    });
    expect(await program.exited, program.stderr).toBe(0);
    expect(program.stdout).toBe('Crawled 31 of 31 pages, with 4 retries.\n');
    const redis = new Redis(SERVERS.redis);
    onTestFinished(() => redis.disconnect());
    expect(await redis.keys(`bull:stillpoint-crawler-${program.child.pid}:*`)).toEqual([]);
  });
});

import { fileURLToPath } from 'node:url';
import { DeadlockError, formatIncident } from 'stillpoint';
import { expect, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { needs } from '../support/servers.js';
import { gate, lineOf } from '../support/stillpoint.js';
import { MAJORS, startScene } from './bullmq-scene.js';

const describeWith = await needs('redis');
const file = fileURLToPath(import.meta.url);
type Scene = Awaited<ReturnType<typeof startScene>>;

/** Gives the adapter time to read the job's state, then has the coordinator look. */
async function expectSilence({ agent, coordinator, heard }: Scene) {
  await until(() => agent.inspect().tasks.some(({ waits }) => /result of/.test(String(waits))));
  await sleep(300);
  expect(await coordinator.check()).toEqual([]);
  expect(heard.deadlock).toEqual([]);
}

describeWith.each(MAJORS)('waiting for a job in bullmq $major', ({ library }) => {
  async function nested(scene: Scene, childOptions = {}) {
    const queue = scene.queue();
    const events = await scene.events();
    const worker = scene.worker(async (job: any) => {
      if (job.name === 'child') return 'done';
      const child = await queue.add('child', {}, childOptions);
      const result = await child.waitUntilFinished(events); // awaits child
      return result;
    });
    return { queue, events, worker };
  }

  test.each([{}, { priority: 3 }, { delay: 100 }])(
    'a child %o with no slot left is confirmed',
    async (options) => {
      const scene = await startScene(library);
      const { queue, worker } = await nested(scene, options);
      await queue.add('parent', {});
      const incident = await until(() => scene.heard.deadlock[0]);
      expect(incident.verdict).toBe('confirmed');
      expect(formatIncident(incident)).toContain('job parent in jobs');
      expect(incident.tasks[0]?.waits[0]?.site?.line).toBe(lineOf(file, 'awaits child'));
      expect(worker.isRunning()).toBe(true);
      scene.worker(async () => 'rescued');
      await until(() => scene.heard.resolved[0]);
    },
  );

  test('a spare slot is no deadlock', async () => {
    const scene = await startScene(library);
    const { queue, events, worker } = await nested(scene, { delay: 200 });
    worker.concurrency = 2;
    expect(await (await queue.add('parent', {})).waitUntilFinished(events)).toBe('done');
    expect(scene.heard.deadlock).toEqual([]);
  });

  test('a worker without an agent can move', async () => {
    const scene = await startScene(library);
    const idle = scene.plain.worker(async () => 'late', { autorun: false });
    await idle.waitUntilReady();
    const { queue, events } = await nested(scene);
    const parent = await queue.add('parent', {});
    await expectSilence(scene);
    void idle.run();
    expect(await parent.waitUntilFinished(events)).toBe('late');
  });

  test('a pausing worker is not taken for one without an agent', async () => {
    const scene = await startScene(library);
    const idle = scene.plain.worker(async () => 'late', { autorun: false });
    await idle.waitUntilReady();
    const { queue, worker } = await nested(scene);
    await queue.add('parent', {});
    await expectSilence(scene);
    const pausing = worker.pause();
    await sleep(800);
    await expectSilence(scene);
    void idle.run();
    await pausing;
  });

  test('a worker of another database is not counted', async () => {
    const scene = await startScene(library);
    const connection = scene.redis.duplicate({ db: 1, maxRetriesPerRequest: null });
    const other = scene.plain.worker(async () => 0, { autorun: false, connection });
    await other.waitUntilReady();
    connection.disconnect();
    await (await nested(scene)).queue.add('parent', {});
    expect((await until(() => scene.heard.deadlock[0])).verdict).toBe('confirmed');
  });

  test('breaking fails the wait and leaves the child to run', async () => {
    const scene = await startScene(library, { break: 'confirmed' });
    const { queue, worker } = await nested(scene);
    const errors: unknown[] = [];
    worker.on('failed', (_, error) => errors.push(error));
    await queue.add('parent', {});
    await scene.drained();
    expect(errors).toEqual([expect.any(DeadlockError)]);
    expect(await queue.getCompletedCount()).toBe(1);
  });

  test('a cycle through an active job, read by an uninstrumented queue, is confirmed', async () => {
    const scene = await startScene(library);
    const [a, b] = [scene.plain.queue('a'), scene.plain.queue('b')];
    const [aEvents, bEvents] = [await scene.events('a'), await scene.events('b')];
    scene.worker(
      async () => {
        const { id } = await b.add('middle', {});
        await (await library.Job.fromId(b, id!))!.waitUntilFinished(bEvents);
      },
      {},
      'a',
    );
    scene.worker(async () => await (await a.add('last', {})).waitUntilFinished(aEvents), {}, 'b');
    await a.add('first', {});
    const { verdict, tasks } = await until(() => scene.heard.deadlock[0]);
    expect(verdict).toBe('confirmed');
    expect(tasks.map(({ name }) => name).sort()).toEqual(['job first in a', 'job middle in b']);
  });

  const flow = (children: object[] = [{}]) => ({
    name: 'parent',
    queueName: 'parents',
    children: children.map((child) => ({ name: 'child', queueName: 'jobs', ...child })),
  });

  test('a parked flow parent raises nothing', async () => {
    const scene = await startScene(library);
    const events = await scene.events();
    const { open, opened } = gate();
    scene.worker(async (job: any) => (job.name === 'child' ? opened : 'done'));
    const { job } = await scene.flows().add({ ...flow([{}, {}]), queueName: 'jobs' });
    const result = scene.agent.task('request', () => job.waitUntilFinished(events));
    await expectSilence(scene);
    open();
    expect(await result).toBe('done');
  });

  test.each([false, true])(
    'a job awaits a flow that needs its slot (sibling can fail it: %s)',
    async (failParentOnFailure) => {
      const scene = await startScene(library);
      const events = await scene.events('parents');
      const flows = scene.flows();
      scene.worker(async () => {
        const sibling = { queueName: 'other', opts: { delay: 60_000, failParentOnFailure } };
        await (await flows.add(flow([{}, sibling]))).job.waitUntilFinished(events);
      });
      await scene.queue().add('start', {});
      if (failParentOnFailure) await expectSilence(scene);
      else expect((await until(() => scene.heard.deadlock[0])).verdict).toBe('confirmed');
    },
  );

  test('a parent whose child failed for good is a stall', async () => {
    const scene = await startScene(library, { stallAfterMs: 300 });
    const events = await scene.events('parents');
    await scene.worker(() => Promise.reject(new Error('no'))).waitUntilReady();
    const { job } = await scene.flows().add(flow());
    scene.agent.task('request', () => job.waitUntilFinished(events)).catch(() => undefined);
    await until(() =>
      scene.heard.stall.some((stall) => /failed for good/.test(formatIncident(stall))),
    );
    expect(scene.heard.deadlock).toEqual([]);
  });

  test('a removed job is a stall, and a delayed one is not', async () => {
    const scene = await startScene(library, { stallAfterMs: 100 });
    const events = await scene.events();
    const job = await scene.queue().add('later', {}, { delay: 60_000 });
    scene.agent.task('request', () => job.waitUntilFinished(events)).catch(() => undefined);
    await expectSilence(scene);
    await job.remove();
    expect(formatIncident(await until(() => scene.heard.stall[0]))).toContain('was removed');
  });
});

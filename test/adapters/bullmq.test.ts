import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import { instrumentBullmq } from 'stillpoint/bullmq';
import { expect, onTestFinished, test, vi } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { needs, SERVERS } from '../support/servers.js';
import { gate, startAgent } from '../support/stillpoint.js';
import { MAJORS, startScene } from './bullmq-scene.js';

const describeWith = await needs('redis');
const sandboxed = fileURLToPath(
  new URL('../end-to-end/fixtures/bullmq-sandboxed.cjs', import.meta.url),
);

/** A way to Redis that can be cut, and that can alter what is sent. */
async function startRelay(alter = (chunk: Buffer) => chunk) {
  const { hostname, port } = new URL(SERVERS.redis);
  const sockets = new Set<Socket>();
  let up = true;
  const server = createServer((near) => {
    if (!up) return void near.destroy();
    const far = connect(Number(port), hostname);
    for (const [one, other] of [
      [near, far],
      [far, near],
    ] as [Socket, Socket][]) {
      sockets.add(
        one
          .setNoDelay()
          .on('error', () => undefined)
          .on('close', () => other.destroy()),
      );
    }
    near.on('data', (chunk: Buffer) => far.write(alter(chunk)));
    far.pipe(near);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const cut = () => {
    up = false;
    for (const socket of sockets) socket.destroy();
  };
  onTestFinished(() => {
    cut();
    server.close();
  });
  const url = Object.assign(new URL(SERVERS.redis), {
    host: `127.0.0.1:${(server.address() as AddressInfo).port}`,
  }).href;
  return { connection: { url, retryStrategy: () => 20 }, cut, mend: () => (up = true) };
}

describeWith.each(MAJORS)('bullmq $major', ({ library }) => {
  test('drained() follows retries with backoff, delays, priorities and flows', async () => {
    const scene = await startScene(library);
    const done: string[] = [];
    const processor = async (job: any) => {
      if (job.name === 'flaky' && job.attemptsMade < 2) throw new Error('again');
      done.push(job.name);
    };
    scene.worker(processor);
    // Only the flow producer watches this queue.
    scene.plain.worker((job: any) => sleep(400).then(() => processor(job)), {}, 'other');
    const queue = scene.queue();
    void queue.add('flaky', {}, { attempts: 3, backoff: 80 });
    void queue.addBulk([
      { name: 'delayed', data: {}, opts: { delay: 150 } },
      { name: 'urgent', data: {}, opts: { priority: 1 } },
    ]);
    void scene.flows().add({
      name: 'parent',
      queueName: 'other',
      children: [{ name: 'child', queueName: 'jobs' }],
    });
    await scene.drained();
    expect(done.sort()).toEqual(['child', 'delayed', 'flaky', 'parent', 'urgent']);
    expect(scene.agent.inspect().channels).toMatchObject([{ sent: 7, received: 6, pending: 0 }]);
  });

  test('drained() says what a queue holds', async () => {
    const scene = await startScene(library);
    const queue = scene.queue();
    await queue.add('a', {}, { delay: 60_000 });
    await queue.add('b', {}, { priority: 1 });
    await scene
      .flows()
      .add({ name: 'c', queueName: 'jobs', children: [{ name: 'd', queueName: 'jobs' }] });
    await scene.busyWith(/1 waiting, 1 prioritized, 1 delayed, 1 waiting for children/);
    await queue.pause();
    await scene.busyWith(/has 1 paused/);
    await queue.close();
  });

  test("a scheduler's next run does not count, but a retry of its last does", async () => {
    const scene = await startScene(library);
    const queue = scene.queue();
    await queue.upsertJobScheduler('yearly', { pattern: '0 0 1 1 *' });
    await scene.drained();
    expect(await queue.getDelayedCount()).toBe(1);
    const worker = scene.worker(() => Promise.reject(new Error('again')));
    const failed = once(worker, 'failed');
    await queue.upsertJobScheduler(
      'once',
      { every: 3_600_000, limit: 1 },
      { opts: { attempts: 2, backoff: 60_000 } },
    );
    await failed;
    await scene.busyWith(/has 1 delayed/);
  });

  test('a job that steps aside frees its slot, and still counts', async () => {
    const scene = await startScene(library);
    const queue = scene.queue();
    let steps = 0;
    scene.worker(
      async (job: any, token: string) => {
        if (job.name === 'child') return;
        steps += 1;
        if (steps === 1) {
          await job.moveToDelayed(Date.now() + 80, token);
          throw new library.DelayedError();
        }
        if (steps === 2) {
          await queue.add('child', {}, { parent: { id: job.id, queue: job.queueQualifiedName } });
          if (await job.moveToWaitingChildren(token)) throw new library.WaitingChildrenError();
        }
        if (steps === 3) {
          await queue.rateLimit(80);
          throw new library.RateLimitError();
        }
      },
      { limiter: { max: 100, duration: 10 } },
    );
    await queue.add('steps', {});
    await scene.drained();
    expect(steps).toBe(4);
    expect(scene.agent.inspect().resources).toMatchObject([{ held: 0 }]);
  });

  test('a sandboxed job is a task', async () => {
    const scene = await startScene(library);
    scene.worker(sandboxed, { useWorkerThreads: true });
    const queue = scene.queue();
    await queue.add('double', 21);
    await until(() =>
      scene.agent.inspect().tasks.some(({ name }) => name === 'job double in jobs'),
    );
    await scene.drained();
    expect((await queue.getCompleted())[0]?.returnvalue).toBe(42);
  });

  test('a job that was running before holds its slot until it ends', async () => {
    const scene = await startScene(library);
    const [started, finish] = [gate(), gate()];
    const worker = scene.plain.worker(() => {
      started.open();
      return finish.opened;
    });
    await scene.plain.queue().add('early', {});
    await started.opened;
    instrumentBullmq(scene.agent, worker);
    expect(scene.agent.inspect().resources).toMatchObject([{ capacity: 1, held: 1 }]);
    await scene.busyWith(/earlier job|1 active/);
    finish.open();
    await scene.drained();
    expect(scene.agent.inspect().resources).toMatchObject([{ held: 0 }]);
  });

  test('an unreachable Redis is not known to be drained, at the start or later', async () => {
    const { connection, cut, mend } = await startRelay();
    const scene = await startScene(library);
    cut();
    const queue = scene.queue('jobs', { connection });
    await scene.busyWith(/not known to be drained/);
    mend();
    await scene.drained();
    const lost = new Promise<void>((resolve) => queue.once('ioredis:close', resolve));
    cut();
    await lost;
    await scene.busyWith(/not known to be drained/);
    mend();
    await scene.drained();
  });

  test('two addresses of one server are one queue', async () => {
    const { connection } = await startRelay();
    const scene = await startScene(library);
    const [queue, events] = [scene.queue(), await scene.events()];
    scene.worker(async () => await (await queue.add('child', {})).waitUntilFinished(events), {
      connection,
    });
    await queue.add('parent', {});
    expect((await until(() => scene.heard.deadlock[0])).verdict).toBe('confirmed');
  });

  test('a server without CLIENT LIST gives one warning and no verdict', async () => {
    const { connection } = await startRelay((chunk) =>
      Buffer.from(chunk.toString('latin1').replace('\r\nLIST\r\n', '\r\nNONE\r\n'), 'latin1'),
    );
    const scene = await startScene(library);
    const write = vi.spyOn(console, 'error').mockReturnValue();
    onTestFinished(() => write.mockRestore());
    const warnings = () => write.mock.calls.filter((args) => /CLIENT LIST/.test(String(args)));
    const [queue, events] = [scene.queue('jobs', { connection }), await scene.events()];
    scene.worker(async () => await (await queue.add('child', {})).waitUntilFinished(events), {
      connection,
    });
    await queue.add('parent', {});
    await until(() => warnings().length);
    await sleep(200);
    expect(await scene.coordinator.check()).toEqual([]);
    expect(warnings()).toHaveLength(1);
  });

  test('a queue is watched until its last object closes', async () => {
    const scene = await startScene(library);
    const [queue, worker] = [scene.queue(), scene.worker(async () => 0)];
    await queue.add('later', {}, { delay: 60_000 });
    await queue.close();
    await scene.busyWith(/1 delayed/);
    await worker.close();
    await expect(scene.drained()).resolves.toBeUndefined();
  });

  test('Redis holds the same with and without Stillpoint', async () => {
    const scene = await startScene(library);
    const { redis, prefix } = scene;
    const readers: Record<string, (key: string) => Promise<unknown>> = {
      string: (key) => redis.get(key),
      hash: async (key) => Object.entries(await redis.hgetall(key)).sort(),
      list: (key) => redis.lrange(key, 0, -1),
      set: async (key) => (await redis.smembers(key)).sort(),
      zset: (key) => redis.zrange(key, '0', '-1'),
      stream: async (key) => (await redis.xrange(key, '-', '+')).map(([, fields]) => fields),
    };
    const contents = async (make: typeof scene.plain) => {
      const [queue, flows] = [make.queue(), make.flows()];
      await queue.add('a', { text: 'é' }, { attempts: 2 });
      const worker = make.worker(async (job: any) => job.data);
      await once(worker, 'completed');
      await worker.close();
      await queue.addBulk([
        { name: 'b', data: [1], opts: { priority: 2 } },
        { name: 'c', data: 3, opts: { delay: 60_000 } },
      ]);
      await flows.add({
        name: 'p',
        queueName: 'jobs',
        opts: { jobId: 'p' },
        children: [{ name: 'k', queueName: 'jobs', opts: { jobId: 'k' } }],
      });
      if (make === scene) await scene.busyWith(/1 delayed/);
      const keys = (await redis.keys(`${prefix}:*`)).sort();
      const values = await Promise.all(
        keys.map(async (key) => [key, await readers[await redis.type(key)]!(key)]),
      );
      await redis.del(keys);
      return JSON.stringify(values, null, 1).replace(/\b\d{13}\b/g, 'time');
    };
    const without = await contents(scene.plain);
    expect(without).toContain('é');
    expect(await contents(scene)).toBe(without);
  });

  test('each job has a context of its own, and its signal', async () => {
    const scene = await startScene(library);
    const { agent } = scene;
    const channel = agent.channel({ name: 'probe' });
    const seen: unknown[] = [];
    await agent.task('boot', () => {
      scene.worker(
        async (job: any, _token: string, signal: unknown) => {
          await sleep(job.data % 3);
          const wait = channel.call({ label: 'probe' });
          const task = agent.inspect().tasks.find(({ waits }) => waits.includes('probe'));
          wait.end();
          seen[job.data] = [task?.name, task?.holds, signal instanceof AbortSignal];
        },
        { concurrency: 3 },
      );
    });
    const jobs = Array.from({ length: 20 }, (_, data) => ({ name: `n${data}`, data }));
    await scene.queue().addBulk(jobs);
    await scene.drained();
    expect(seen).toEqual(jobs.map(({ name }) => [`job ${name} in jobs`, ['jobs'], true]));
  });

  test('applies twice, keeps errors, and is undone', async () => {
    const { waitUntilFinished } = library.Job.prototype;
    const scene = await startScene(library);
    const { agent } = scene;
    const [queue, worker] = [scene.queue(), scene.worker(async () => 'done')];
    expect(instrumentBullmq(agent, queue)).toBe(queue);
    expect(instrumentBullmq(agent, worker)).toBe(worker);
    await queue.add('a', {});
    await scene.drained();
    expect(agent.inspect().channels).toMatchObject([{ sent: 1, received: 1 }]);
    await expect(queue.add('a', {}, { jobId: '0' })).rejects.toThrow(/JobId cannot/);
    await expect(queue.addBulk(null as never)).rejects.toThrow(TypeError);
    await agent.close();
    expect(queue.add).toBe(library.Queue.prototype.add);
    expect(worker.processJob).toBe(library.Worker.prototype.processJob);
    expect(library.Job.prototype.waitUntilFinished).toBe(waitUntilFinished);
    const events = await scene.events();
    expect(await (await queue.add('b', {})).waitUntilFinished(events)).toBe('done');
  });

  test('refuses wrong arguments', async () => {
    const scene = await startScene(library);
    const { agent } = startAgent();
    for (const target of [null, {}, await scene.events()]) {
      expect(() => instrumentBullmq(agent, target as never)).toThrow(
        /a Queue, Worker or FlowProducer/,
      );
    }
    const queue = scene.plain.queue();
    await queue.waitUntilReady();
    expect(() => instrumentBullmq({} as never, queue)).toThrow(/an agent/);
    expect(() => instrumentBullmq(agent, queue, { name: '' })).toThrow(/name/);
  });
});

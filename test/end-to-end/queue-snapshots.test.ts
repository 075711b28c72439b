import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { instrumentAmqplib } from 'stillpoint/amqplib';
import { instrumentBullmq } from 'stillpoint/bullmq';
import { describe, expect, it, onTestFinished } from 'vitest';
import { messageFrom, sleep, startProgram, until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';

const load = createRequire(import.meta.url);
const SNAPSHOTS = Number(process.env.SNAPSHOTS ?? 10);
const LONG = { timeout: 30_000 + SNAPSHOTS * 500 };
const BANK = fileURLToPath(new URL('fixtures/queue-bank.mjs', import.meta.url));
const { hostname: host, port } = new URL(SERVERS.redis);
const connection = { host, port: Number(port) };
const [withRedis, withRabbit] = [await needs('redis'), await needs('rabbitmq')];

const sum = (amounts: any[]) => amounts.reduce((a, b) => a + b, 0);
const payloads = (snapshot: any) => snapshot.inTransit.map((message: any) => message.payload);
const total = (snapshot: any) =>
  sum(snapshot.instances.map((each: any) => each.variables.balance ?? 0)) + sum(payloads(snapshot));

async function complete(coordinator: any) {
  return until(async () => {
    const snapshot = await coordinator.snapshot();
    return snapshot.missing.length === 0 && snapshot;
  });
}

/** Three banks with 100 each. Each pays the next, or with `both` the other two. */
async function snapshotsOfBanks(library: string, url: string, names: string[], options: any) {
  const { coordinator } = await startCoordinator();
  const banks = names.map((own, index) => {
    const targets = (options.both ? [1, 2] : [1]).map((step) => names[(index + step) % 3]);
    const settings = { library, url, own, targets, service: `bank${index}`, ...options };
    return startProgram(BANK, {
      args: [JSON.stringify({ ...settings, coordinator: coordinator.url })],
    });
  });
  await Promise.all(banks.map((bank) => messageFrom(bank)));
  await complete(coordinator);
  for (const bank of banks) bank.child.send('go');
  const snapshots = [];
  while (snapshots.length < SNAPSHOTS) {
    const snapshot = await coordinator.snapshot();
    // On a loaded machine a broker can miss its deadline, which the snapshot rightly reports.
    if (!snapshot.missing.some(({ reason }) => reason.includes('the broker did not answer')))
      snapshots.push(snapshot);
    await sleep(1);
  }
  expect(banks.map((bank) => bank.stderr)).toEqual(['', '', '']);
  return snapshots;
}

function expectAllRight(snapshots: any[], parked = 0) {
  expect(snapshots.flatMap((snapshot) => snapshot.missing)).toEqual([]);
  expect(new Set(snapshots.map(total))).toEqual(new Set([300 + parked]));
  expect(snapshots.some((snapshot) => sum(payloads(snapshot)) > parked)).toBe(true);
}

async function oneAgent() {
  const { coordinator } = await startCoordinator();
  const join = async () => {
    const capture = ({ body }: any) => body.amount;
    const { agent } = startAgent({ coordinator: coordinator.url, capture });
    await agent.ready;
    return agent;
  };
  const reasons = async () =>
    (await coordinator.snapshot({ timeoutMs: 50 })).missing.map(({ reason }) => reason).join();
  return { coordinator, agent: await join(), join, reasons };
}

withRedis('snapshots over BullMQ', () => {
  describe.each(['bullmq', 'bullmq5'])('%s', (library) => {
    const { FlowProducer, Queue, Worker } = load(library);
    const closing = (target: any) => {
      onTestFinished(() => target.close(true));
      return target;
    };
    const newQueue = () => {
      const queue = closing(new Queue(uniqueName('snap'), { connection }));
      onTestFinished(() => queue.obliterate({ force: true }));
      return queue;
    };

    it.each([false, true])(
      'add up under load (retries and parked jobs: %s)',
      LONG,
      async (retries) => {
        const queues = [newQueue(), newQueue(), newQueue()];
        if (retries)
          for (const queue of queues) await queue.add('pay', { amount: 7 }, { delay: 1e7 });
        const names = queues.map(({ name }) => name);
        const snapshots = await snapshotsOfBanks(library, SERVERS.redis, names, {
          both: true,
          retries,
        });
        expectAllRight(snapshots, retries ? 21 : 0);
      },
    );

    it('list parked jobs once each, and leave them as they are', async () => {
      const { coordinator, agent } = await oneAgent();
      const queue = instrumentBullmq(agent, newQueue());
      const flows = instrumentBullmq(agent, closing(new FlowProducer({ connection })));
      const node = (amount: number) => ({ name: 'pay', queueName: queue.name, data: { amount } });
      await queue.add('pay', { amount: 1 }, { jobId: 'once' });
      await queue.add('pay', { amount: 2 }, { priority: 3 });
      await flows.add({ ...node(3), children: [node(4)] });
      const held = async () => JSON.stringify([await queue.getJobs(), await queue.getJobCounts()]);
      const before = await held();
      await complete(coordinator);
      for (const cut of ['earliest', 'latest', 'earliest', 'latest'] as const) {
        const taking = coordinator.snapshot({ cut });
        await sleep(1);
        await queue.add('pay', { amount: 9 }, { jobId: 'once' });
        const snapshot = await taking;
        expect([snapshot.missing, payloads(snapshot).sort()]).toEqual([[], [1, 2, 3, 4]]);
      }
      expect(await held()).toBe(before);
    });

    it('are missing while a worker has no agent, or a job predates it', async () => {
      const { coordinator, agent, reasons } = await oneAgent();
      const queue = instrumentBullmq(agent, newQueue());
      const [started, finish] = [gate(), gate()];
      const run = () => {
        started.open();
        return finish.opened;
      };
      const worker = closing(new Worker(queue.name, run, { connection }));
      await queue.add('pay', { amount: 1 });
      await started.opened;
      await until(async () => /without an agent/.test(await reasons()));
      instrumentBullmq(agent, worker);
      await until(async () => /no id of its own|not watched/.test(await reasons()));
      finish.open();
      expect((await complete(coordinator)).inTransit).toEqual([]);
    });

    it('are missing while a job has stalled', async () => {
      const { agent, reasons } = await oneAgent();
      const queue = instrumentBullmq(agent, newQueue());
      await queue.add('pay', { amount: 1 });
      const worker = closing(new Worker(queue.name, null, { connection, lockDuration: 20 }));
      await worker.getNextJob('token');
      await worker.close(true);
      await until(async () => /stalled/.test(await reasons()));
    });
  });
});

withRabbit('snapshots over AMQP', () => {
  describe.each(['amqplib', 'amqplib0'])('%s', (library) => {
    const body = Buffer.from('{"amount":5}');
    async function open(agent?: any) {
      const model = await load(library).connect(SERVERS.rabbitmq);
      onTestFinished(() => model.close().catch(() => undefined));
      return {
        model,
        channel: await (agent ? instrumentAmqplib(agent, model) : model).createChannel(),
      };
    }
    async function newQueues(count: number) {
      const { channel } = await open();
      const names = Array.from({ length: count }, () => uniqueName('snap'));
      onTestFinished(async () => {
        for (const name of names) await channel.deleteQueue(name);
      });
      return names;
    }
    async function scene(options = {}) {
      const [name] = await newQueues(1);
      const one = await oneAgent();
      const opened = await open(one.agent);
      await opened.channel.assertQueue(name, options);
      await complete(one.coordinator);
      return { ...one, ...opened, name };
    }

    it('add up under load, with one publisher to a queue', LONG, async () => {
      expectAllRight(await snapshotsOfBanks(library, SERVERS.rabbitmq, await newQueues(3), {}));
    });

    it('are right or missing, with two publishers to a queue', LONG, async () => {
      const names = await newQueues(3);
      const snapshots = await snapshotsOfBanks(library, SERVERS.rabbitmq, names, { both: true });
      const missing = snapshots.flatMap((snapshot) => snapshot.missing);
      expect(missing.length).toBeGreaterThan(0);
      expect(
        missing.filter(({ kind, name }) => kind !== 'channel' || !names.includes(name)),
      ).toEqual([]);
      expect(snapshots.filter((each) => each.missing.length === 0 && total(each) !== 300)).toEqual(
        [],
      );
    });

    it('leave a backlog as it is', async () => {
      const { channel, name, reasons } = await scene();
      channel.sendToQueue(name, body);
      expect(await reasons()).toMatch(/not delivered in time/);
      const { content, fields } = await channel.get(name, { noAck: true });
      expect([content, fields.redelivered, fields.messageCount]).toEqual([body, false, 0]);
    });

    it.each([
      ['expiry', {}, { expiration: 60_000 }],
      ['priority', { maxPriority: 2 }, {}],
      ['a length limit', { maxLength: 9 }, {}],
    ])('do not count on order with %s', async (_what, ofQueue, ofMessage) => {
      const { channel, name, reasons } = await scene(ofQueue);
      channel.sendToQueue(name, body, ofMessage);
      expect(await reasons()).toMatch(/no single order/);
    });

    it('count a requeue as a send', async () => {
      const { coordinator, channel, name, reasons } = await scene();
      const delivered = gate<any>();
      const { consumerTag } = await channel.consume(name, delivered.open);
      channel.sendToQueue(name, body);
      const message = await delivered.opened;
      await channel.cancel(consumerTag);
      expect(await reasons()).toBe('');
      channel.nack(message);
      expect(await reasons()).toMatch(/no single order/);
      await channel.consume(name, () => undefined, { noAck: true });
      expect((await complete(coordinator)).inTransit).toEqual([]);
    });

    it('do not count on order once the consumer has been replaced', async () => {
      const { channel, name, join, reasons } = await scene();
      const earlier = await open();
      channel.sendToQueue(name, body);
      await until(() => earlier.channel.get(name, { noAck: true }));
      await sleep(5);
      await (await open(await join())).channel.consume(name, () => undefined);
      await until(async () => /no single order/.test(await reasons()));
    });

    it('do not vouch for the states while messages go through an exchange', async () => {
      const { coordinator, channel, name } = await scene();
      await channel.bindQueue(name, 'amq.direct', name);
      await channel.consume(name, () => undefined, { noAck: true });
      const timer = setInterval(() => channel.publish('amq.direct', name, body), 1);
      onTestFinished(() => clearInterval(timer));
      await until(async () => (await coordinator.snapshot({ phases: 2 })).missing.length > 0);
    });

    it('raise no unhandled rejection for a promise that the consumer has handled', async () => {
      const { channel, name } = await scene();
      const unhandled: unknown[] = [];
      const note = (error: unknown) => unhandled.push(error);
      process.on('unhandledRejection', note);
      onTestFinished(() => void process.off('unhandledRejection', note));
      const logged = gate<unknown>();
      await channel.consume(name, () => {
        const work = sleep(1).then(() => Promise.reject(new Error('handled')));
        work.catch(logged.open);
        return work;
      });
      channel.sendToQueue(name, body);
      await logged.opened;
      await sleep(5);
      expect(unhandled).toEqual([]);
    });
  });
});

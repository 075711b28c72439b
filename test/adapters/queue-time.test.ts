import { instrumentAmqplib } from 'stillpoint/amqplib';
import { instrumentBullmq } from 'stillpoint/bullmq';
import { virtualTimePast } from 'stillpoint/coordinator';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { until } from '../support/processes.js';
import { needs, SERVERS } from '../support/servers.js';
import { body, LIBRARIES, load, scene } from './amqplib-support.js';
import { MAJORS, startScene } from './bullmq-scene.js';

const describeWith = await needs('rabbitmq', 'redis');

const past = (coordinator, time: number, ms = 10_000) =>
  coordinator.detect(virtualTimePast(time), { signal: AbortSignal.timeout(ms) });

/** Passes once `reason` is given, and fails if the time is found to be past 10 before that. */
async function heldBy(coordinator, reason: RegExp) {
  const stop = new AbortController();
  const onProgress = (reasons: string[]) => reason.test(reasons.join()) && stop.abort();
  const signal = AbortSignal.any([stop.signal, AbortSignal.timeout(10_000)]);
  await expect(coordinator.detect(virtualTimePast(10), { signal, onProgress })).rejects.toThrow(
    reason,
  );
}

/** Notes the time of every send and receipt on the channels that the agent opens from now on. */
function stampsOf(agent) {
  const stamps = { send: [] as unknown[], receive: [] as unknown[] };
  const open = agent.channel.bind(agent);
  agent.channel = (options) => {
    const channel = open(options);
    for (const end of ['send', 'receive'] as const) {
      const original = channel[end].bind(channel);
      channel[end] = (message) => {
        stamps[end].push(message.time);
        return original(message);
      };
    }
    return channel;
  };
  return stamps;
}

const FAULTY = [
  () => {
    throw new Error('no time');
  },
  () => Number.NaN,
  () => Promise.reject(new Error('no time')),
];

describeWith('the time of a queued message', () => {
  describe.each(LIBRARIES)('%s', (library) => {
    it.each([
      ['a header', ({ properties }) => properties.headers.at],
      ['the content', ({ content }) => Number(content)],
    ])('holds virtual time back while it waits, from %s', async (_, time) => {
      const { agent, coordinator, channel, queue, ready } = await scene(library, { time });
      agent.variable('clock', 20);
      const name = await queue();
      channel.sendToQueue(name, Buffer.from('3'), { headers: { at: 3 } });
      await ready(name, 1);
      await heldBy(coordinator, /queue .* has 1 /);
      await channel.consume(name, (message) => {
        if (message) message.fields.redelivered ? channel.ack(message) : channel.nack(message);
      });
      await past(coordinator, 10);
    });
  });

  describe('on RabbitMQ', () => {
    const WAITING = /queue .* has \d/;

    /** A producer whose clock is at 50, and a second service. */
    async function setUp(settings = {}) {
      const all = await scene('amqplib', { time: ({ properties }) => properties.headers?.at });
      all.agent.variable('clock', 50);
      const name = await all.queue(settings);
      const channel = await all.connection.createConfirmChannel();
      const send = (at?: number, options = {}) => {
        channel.sendToQueue(name, body, { headers: at ? { at } : {}, ...options });
        return channel.waitForConfirms();
      };
      return { ...all, name, send, worker: (await all.join('worker')).channel };
    }

    it.each([
      [3, /being handled for time 3/],
      [undefined, /being handled with no time/],
    ])('waits for a message with the time %s until it has been handled', async (at, reason) => {
      const { coordinator, name, send, worker } = await setUp();
      await send(at);
      await heldBy(coordinator, WAITING);
      const handler = vi.fn();
      await worker.consume(name, handler);
      await heldBy(coordinator, reason);
      worker.ackAll();
      await past(coordinator, 10);
    });

    it.each(['purged', 'taken by get', 'expired'])(
      'forgets a message that was %s',
      async (fate) => {
        const { coordinator, admin, name, send, worker } = await setUp();
        await send(3, fate === 'expired' ? { expiration: 0 } : {});
        if (fate !== 'expired') await heldBy(coordinator, WAITING);
        if (fate === 'purged') await admin.purgeQueue(name);
        if (fate === 'taken by get') await worker.get(name, { noAck: true });
        await past(coordinator, 10);
      },
    );

    it('lets no lost message for a later time hide one from an exchange', async () => {
      const { coordinator, admin, channel, name, send, ready, worker } = await setUp();
      await send(20);
      await admin.purgeQueue(name);
      await admin.bindQueue(name, 'amq.direct', name);
      channel.publish('amq.direct', name, body);
      await ready(name, 1);
      await heldBy(coordinator, WAITING);
      await worker.consume(name, () => {}, { noAck: true });
      await past(coordinator, 10);
    });

    it('waits while a consumer without an agent may hold a message', async () => {
      const { coordinator, admin, name, send } = await setUp();
      const { consumerTag } = await admin.consume(name, () => {}, { noAck: true });
      await send(3);
      await heldBy(coordinator, /consumer without an agent/);
      await admin.cancel(consumerTag);
      await past(coordinator, 10);
    });

    it('leaves a stream to its consumers', async () => {
      const stream = { durable: true, arguments: { 'x-queue-type': 'stream' } };
      const { coordinator, channel, name, send, worker } = await setUp(stream);
      await channel.assertQueue(name, stream);
      await send(3);
      await heldBy(coordinator, /queue /);
      await worker.prefetch(1);
      await worker.consume(name, (message) => message && worker.ack(message), {
        arguments: { 'x-stream-offset': 'first' },
      });
      await past(coordinator, 10);
    });
  });

  /** The scene's agent, with a second connection whose stamps are noted. */
  async function noting(time) {
    const all = await scene('amqplib');
    const stamps = stampsOf(all.agent);
    const connection = instrumentAmqplib(
      all.agent,
      await load('amqplib').connect(SERVERS.rabbitmq, { noDelay: true }),
      { time },
    );
    onTestFinished(() => connection.close());
    return { ...all, stamps, channel: await connection.createChannel() };
  }

  it('stamps as many AMQP receipts as sends, with copies and fan-out', async () => {
    const { channel, queue, stamps } = await noting(({ content }) => Number(content));
    const names = [await queue(), await queue(), await queue()];
    for (const name of names) {
      await channel.bindQueue(name, 'amq.direct', names[0]);
      await channel.consume(name, () => {}, { noAck: true });
    }
    channel.sendToQueue(names[0], Buffer.from('1'), { CC: names, BCC: [names[2]] });
    channel.publish('amq.direct', names[0], Buffer.from('2'));
    await until(() => stamps.receive.length === 6);
    expect(stamps.send).toEqual([1, 1, 1, undefined]);
    expect(stamps.receive.filter(Boolean)).toEqual([1, 1, 1]);
  });

  it.each(FAULTY)('leaves an AMQP message as it is, whatever time() does (%#)', async (fault) => {
    const { channel, queue, stamps } = await noting(({ content, properties }) => {
      content.fill(0);
      properties.headers.deep.at = 0;
      return fault();
    });
    const [name, handler, headers] = [await queue(), vi.fn(), { deep: { at: 3 } }];
    await channel.consume(name, handler, { noAck: true });
    channel.sendToQueue(name, body, { headers });
    await until(() => handler.mock.calls.length > 0);
    const [{ content, properties }] = handler.mock.calls[0];
    expect([`${content}`, `${body}`]).toEqual(['same', 'same']);
    expect([properties.headers, headers]).toEqual([{ deep: { at: 3 } }, { deep: { at: 3 } }]);
    expect(stamps).toEqual({ send: [undefined], receive: [undefined] });
  });

  describe.each(MAJORS)('BullMQ $major', ({ library }) => {
    const time = ({ data }) => data.at;

    it('holds virtual time back while a job waits', async () => {
      const { agent, coordinator, plain } = await startScene(library);
      agent.variable('clock', 20);
      await instrumentBullmq(agent, plain.queue(), { time }).add('a', { at: 3 });
      await heldBy(coordinator, /queue .* has 1 /);
      instrumentBullmq(
        agent,
        plain.worker(async () => {}),
        { time },
      );
      await past(coordinator, 10);
    });

    it('forgets a job that was removed, and an add that Redis ignored', async () => {
      const { agent, coordinator, plain } = await startScene(library);
      agent.variable('clock', 20);
      const queue = instrumentBullmq(agent, plain.queue(), { time });
      await (await queue.add('a', { at: 3 })).remove();
      await past(coordinator, 10);
      await (await queue.add('a', { at: 30 })).remove();
      await plain.queue().add('b', { at: 3 }, { jobId: 'same' });
      await heldBy(coordinator, /queue .* has 1 /);
      await queue.add('b', { at: 3 }, { jobId: 'same' });
      instrumentBullmq(
        agent,
        plain.worker(async () => {}),
        { time },
      );
      await past(coordinator, 10);
    });

    it('stamps as many runs as adds, with flows, retries and repeated ids', async () => {
      const { agent, plain, drained } = await startScene(library);
      const stamps = stampsOf(agent);
      const queue = instrumentBullmq(agent, plain.queue(), { time });
      await queue.addBulk([{ name: 'a', data: { at: 1 }, opts: { attempts: 2 } }]);
      for (const at of [2, 3]) await queue.add('b', { at }, { jobId: 'same' });
      const children = [{ name: 'd', queueName: 'jobs', data: { at: 5 } }];
      await instrumentBullmq(agent, plain.flows(), { time }).add({
        name: 'c',
        queueName: 'jobs',
        data: { at: 4 },
        children,
      });
      const run = async (job) => {
        if (job.name === 'a' && job.attemptsMade === 0) throw new Error('again');
      };
      instrumentBullmq(agent, plain.worker(run), { time });
      await drained();
      expect(stamps.receive).toHaveLength(5);
      for (const end of [stamps.send, stamps.receive])
        expect(end.filter(Boolean).sort()).toEqual([1, 4, 5]);
    });

    it.each(FAULTY)('leaves a job as it is, whatever time() does (%#)', async (fault) => {
      const { agent, plain, drained } = await startScene(library);
      const options = {
        time: ({ data }) => {
          data.at = 0;
          return fault();
        },
      };
      const [data, got] = [{ at: 3 }, []];
      await instrumentBullmq(agent, plain.queue(), options).add('a', data);
      instrumentBullmq(
        agent,
        plain.worker(async (job) => got.push(job.data)),
        options,
      );
      await drained();
      expect([data, ...got]).toEqual([{ at: 3 }, { at: 3 }]);
    });
  });

  it('refuses a time that is not a function', async () => {
    const { agent, connection } = await scene('amqplib');
    expect(() => instrumentAmqplib(agent, connection, { time: 3 })).toThrow(
      /time to be a function/,
    );
    expect(() => instrumentBullmq(agent, {}, { time: 3 })).toThrow(/time to be a function/);
  });
});

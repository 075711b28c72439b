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
      await past(coordinator, 2);
      await expect(past(coordinator, 10, 150)).rejects.toThrow();
      await channel.consume(name, (message) => {
        if (message) message.fields.redelivered ? channel.ack(message) : channel.nack(message);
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
      await past(coordinator, 2);
      await expect(past(coordinator, 10, 150)).rejects.toThrow();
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

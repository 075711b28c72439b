import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { instrumentAmqplib } from 'stillpoint/amqplib';
import { describe, expect, it, onTestFinished } from 'vitest';
import { sleep, startProgram, until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { gate } from '../support/stillpoint.js';
import { body, LIBRARIES, load, scene, startRelay } from './amqplib-support.js';

const describeWith = await needs('rabbitmq');

describeWith('amqplib', () => {
  describe.each(LIBRARIES)('%s', (library) => {
    it('leaves the broker holding the same', async () => {
      const { channel, admin, queue, ready } = await scene(library);
      const [name, replyTo] = [await queue(), await queue()];
      await channel.consume(replyTo, () => {});
      const held = [];
      for (const sender of [admin, channel]) {
        sender.sendToQueue(name, body, { headers: { a: 1 }, correlationId: 'c', replyTo });
        await ready(name, 1);
        const { content, properties } = await admin.get(name, { noAck: true });
        held.push({ content, properties });
      }
      expect(held[1]).toEqual(held[0]);
    });

    it('waits for an unconfirmed burst that fans out, with requeues and early acks', async () => {
      const { channel, join, queue, drained } = await scene(library);
      const worker = (await join('worker')).channel;
      const exchange = uniqueName('fan');
      await channel.assertExchange(exchange, 'fanout', { autoDelete: true, durable: false });
      await worker.prefetch(20);
      let done = 0;
      for (const name of [await queue(), await queue()]) {
        await worker.bindQueue(name, exchange, '');
        await worker.consume(name, async (message) => {
          if (!message) return;
          if (!message.fields.redelivered) return worker.nack(message);
          worker.ack(message);
          await sleep(20);
          done += 1;
        });
      }
      for (let round = 1; round <= 3; round++) {
        for (let i = 0; i < 100; i++) channel.publish(exchange, '', body);
        await drained();
        expect(done).toBe(round * 200);
      }
    });

    it('follows expiry into a dead-letter queue, and leaves out what is lost or parked', async () => {
      const { channel, queue, drained } = await scene(library, { ignoreQueues: [/parked/] });
      const dead = await queue();
      const delay = await queue({
        messageTtl: 200,
        deadLetterExchange: '',
        deadLetterRoutingKey: dead,
      });
      const parked = uniqueName('parked');
      await channel.assertQueue(parked, { exclusive: true });
      let done = 0;
      await channel.consume(dead, () => done++, { noAck: true });
      for (const name of [delay, parked, uniqueName('missing')]) channel.sendToQueue(name, body);
      channel.publish('amq.direct', uniqueName('unroutable'), body);
      await drained();
      expect(done).toBe(1);
      expect((await channel.checkQueue(parked)).messageCount).toBe(1);
    });

    it.each([
      ['ack up to', (channel, last) => channel.ack(last, true)],
      ['ackAll', (channel) => channel.ackAll()],
      ['nackAll', (channel) => channel.nackAll(false)],
      ['a cancel by the broker', (channel, last) => channel.deleteQueue(last.fields.routingKey)],
    ])('keeps deliveries active until %s', async (_, settle) => {
      const { channel, queue, drained, busyWith } = await scene(library);
      const name = await queue();
      await channel.assertQueue(name, { durable: false });
      const got = [];
      await channel.consume(name, (message) => got.push(message));
      for (let i = 0; i < 3; i++) channel.sendToQueue(name, body);
      await until(() => got.length === 3);
      await busyWith(/consume stillpoint/);
      await settle(channel, got[2]);
      await drained();
    });

    it('counts a get until it is rejected, or its channel closes', async () => {
      const { channel, connection, queue, drained, busyWith } = await scene(library);
      const name = await queue();
      await channel.assertQueue(name, { durable: false });
      const confirming = await connection.createConfirmChannel();
      await promisify(confirming.sendToQueue).call(confirming, name, body, {});
      await confirming.get(name);
      await busyWith(/get stillpoint/);
      await confirming.close();
      await busyWith(/1 ready/);
      channel.reject(await channel.get(name), false);
      await drained();
    });

    it("is not troubled by another connection's exclusive queue", async () => {
      const { channel, admin, drained } = await scene(library);
      const { queue } = await admin.assertQueue(uniqueName('own'), { exclusive: true });
      channel.sendToQueue(queue, body);
      await drained();
      expect((await admin.checkQueue(queue)).messageCount).toBe(1);
    });

    it('does not know while the broker is silent or lost, until the application closes', async () => {
      const { join, drained, busyWith } = await scene(library);
      const relay = await startRelay();
      const { channel, connection } = await join('far', relay.url);
      await drained();
      relay.freeze();
      channel.publish('amq.direct', uniqueName('unroutable'), body);
      await busyWith(/not known to be drained/);
      // The flush is still unanswered, and must not let this publish overtake its queue.
      const name = uniqueName('late');
      const declared = channel.assertQueue(name, { exclusive: true });
      channel.sendToQueue(name, body);
      relay.thaw();
      await declared;
      await until(() => channel.get(name, { noAck: true }));
      await drained();
      relay.cut();
      await busyWith(/was lost/);
      await connection.close().catch(() => {});
      await drained();
    });

    it('lets channels open and connections close while it asks for the vhost', async () => {
      const { agent, drained } = await scene(library);
      const errors = [];
      const visits = Array.from({ length: 12 }, async (_, channels) => {
        const connection = instrumentAmqplib(agent, await load(library).connect(SERVERS.rabbitmq));
        connection.on('error', (error) => errors.push(error));
        for (let i = 0; i < channels; i++) await connection.createChannel();
        await connection.close();
      });
      await Promise.all(visits);
      await drained();
      expect(errors).toEqual([]);
    });

    it('covers a channel that was open before', async () => {
      const { agent, queue, busyWith } = await scene(library);
      const connection = await load(library).connect(SERVERS.rabbitmq);
      onTestFinished(() => connection.close());
      const channel = await connection.createChannel();
      instrumentAmqplib(agent, connection);
      channel.sendToQueue(await queue(), body);
      await busyWith(/1 ready/);
    });

    it("leaves a handler's rejection unhandled, once", async () => {
      const file = fileURLToPath(new URL('fixtures/amqplib-rejection.mjs', import.meta.url));
      const program = startProgram(file, { args: [library, SERVERS.rabbitmq] });
      expect(await program.exited).toBe(0);
      expect(program.stdout).toBe('unhandled: the handler failed\n');
    });

    it('covers the callback API', async () => {
      const { agent, queue, drained } = await scene(library);
      const connect = promisify(load(`${library}/callback_api`).connect);
      const connection = instrumentAmqplib(agent, await connect(SERVERS.rabbitmq, {}));
      onTestFinished(() => promisify(connection.close).call(connection));
      const channel = await promisify(connection.createConfirmChannel).call(connection);
      const name = await queue();
      let done = false;
      channel.consume(name, (message) => {
        if (!message) return;
        setTimeout(() => {
          done = true;
          channel.ack(message);
        }, 200);
      });
      channel.sendToQueue(name, body);
      await drained();
      expect(done).toBe(true);
    });

    it('can be applied twice and undone, and refuses wrong arguments', async () => {
      const { agent, connection, channel, queue } = await scene(library);
      expect(instrumentAmqplib(agent, connection)).toBe(connection);
      expect(() => instrumentAmqplib(agent, channel)).toThrow(/a connection from amqplib/);
      expect(() => instrumentAmqplib(agent, connection, { ignoreQueues: 'a' })).toThrow(
        /ignoreQueues/,
      );
      expect(() => instrumentAmqplib(agent, connection, { broker: 1 })).toThrow(/broker/);
      const name = await queue();
      const got = [];
      await channel.consume(name, (message) => got.push(message));
      channel.sendToQueue(name, body);
      await until(() => got.length === 1);
      expect(agent.inspect().tasks).toHaveLength(1);
      await agent.close();
      expect(Object.hasOwn(channel, 'sendMessage')).toBe(false);
      expect(Object.hasOwn(connection, 'close')).toBe(false);
      channel.ack(got[0]);
      channel.sendToQueue(name, body);
      await until(() => got.length === 2);
    });
  });

  it("covers what recovery's setup consumes", async () => {
    const { agent, admin, queue, busyWith } = await scene('amqplib');
    const name = await queue();
    const setup = async (model) => (await model.createChannel()).consume(name, () => {});
    const recovery = { setup, waitForConnect: false };
    const connection = await load('amqplib').connect(SERVERS.rabbitmq, { recovery });
    onTestFinished(() => connection.close());
    await instrumentAmqplib(agent, connection).waitForConnect();
    admin.sendToQueue(name, body);
    await admin.checkQueue(name);
    await busyWith(/consume stillpoint/);
  });

  it('goes on watching after a reconnection', async () => {
    const { join, queue, drained, busyWith } = await scene('amqplib');
    const relay = await startRelay();
    const { connection, channel } = await join('far', relay.url, {
      recovery: { initialDelay: 10 },
    });
    const name = await queue();
    channel.sendToQueue(name, body);
    await busyWith(/1 ready/);
    relay.cut();
    await new Promise((resolve) => connection.once('connect', resolve));
    await busyWith(/1 ready/);
    const finish = gate();
    await (await connection.createChannel()).consume(name, () => finish.opened, { noAck: true });
    await busyWith(/far is busy/);
    finish.open();
    await drained();
  });
});

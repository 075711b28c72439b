import { randomUUID } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { formatIncident } from 'stillpoint';
import { describe, expect, it } from 'vitest';
import { body, LIBRARIES, scene } from '../adapters/amqplib-support.js';
import { messageFrom, sleep, startProgram, until } from '../support/processes.js';
import { needs, SERVERS } from '../support/servers.js';
import { lineOf } from '../support/stillpoint.js';

const describeWith = await needs('rabbitmq');
const SERVER = fileURLToPath(new URL('fixtures/amqp-server.mjs', import.meta.url));

async function caller(channel, replyTo = 'amq.rabbitmq.reply-to', noAck = true) {
  const waiting = new Map();
  const onReply = (reply) => {
    if (reply && !noAck) channel.ack(reply);
    waiting.get(reply?.properties.correlationId)?.();
  };
  await channel.consume(replyTo, onReply, { noAck });
  return (queue) =>
    new Promise((resolve) => {
      const correlationId = randomUUID();
      waiting.set(correlationId, resolve);
      channel.sendToQueue(queue, body, { correlationId, replyTo }); // request
    });
}

function serve(channel, queue, work) {
  return channel.consume(queue, async (message) => {
    if (!message) return;
    await work(message);
    const { replyTo, correlationId } = message.properties;
    if (replyTo) channel.sendToQueue(replyTo, body, { correlationId });
    channel.ack(message);
  });
}

/** A handler that calls its own queue. */
async function selfCall(library, prefetch) {
  const world = await scene(library);
  const name = await world.queue();
  const call = await caller(world.channel);
  await world.channel.prefetch(prefetch);
  await serve(world.channel, name, ({ properties }) => properties.replyTo || call(name));
  return { ...world, name };
}

/** Leaves time for several looks at the queues, and for a suspicion to ripen. */
async function expectSilence({ coordinator, heard }) {
  await sleep(700);
  expect(await coordinator.check()).toEqual([]);
  expect(heard.deadlock).toEqual([]);
}

describeWith('AMQP calls', () => {
  describe.each(LIBRARIES)('%s', (library) => {
    it('suspects a request that its own prefetch holds up', async () => {
      const { channel, name, heard } = await selfCall(library, 1);
      channel.sendToQueue(name, body);
      const incident = await until(() => heard.deadlock[0]);
      expect(incident.verdict).toBe('suspected');
      const report = formatIncident(incident);
      expect(report).toContain(`prefetch "${name}"`);
      expect(report).toContain(`:${lineOf(fileURLToPath(import.meta.url), 'request')}`);
    });

    it("suspects a reply that the channel's prefetch holds up", async () => {
      const { channel, queue, join, heard } = await scene(library);
      const [work, remote, replies] = [await queue(), await queue(), await queue()];
      await serve((await join('remote')).channel, remote, () => {});
      await channel.prefetch(1, true);
      const call = await caller(channel, replies, false);
      await serve(channel, work, () => call(remote));
      channel.sendToQueue(work, body);
      expect(formatIncident(await until(() => heard.deadlock[0]))).toContain('the reply is taken');
    });

    it('follows a call to its handler in another service', async () => {
      const { channel, queue, join, heard } = await scene(library);
      const [here, there] = [await queue(), await queue()];
      const remote = (await join('remote')).channel;
      const [call, callBack] = [await caller(channel), await caller(remote)];
      await channel.prefetch(1);
      await serve(channel, here, () => call(there));
      await serve(remote, there, () => callBack(here));
      channel.sendToQueue(here, body);
      const { services } = await until(() => heard.deadlock[0]);
      expect([...services].sort()).toEqual(['app', 'remote']);
    });

    it('raises nothing with spare prefetch', async () => {
      const world = await selfCall(library, 2);
      world.channel.sendToQueue(world.name, body);
      await world.drained();
      expect(world.heard.deadlock).toEqual([]);
    });

    it.each(['another process', 'no agent'])(
      'raises nothing while a consumer in %s can move',
      async (where) => {
        const world = await scene(library);
        const { channel, admin, coordinator } = world;
        const name = await world.queue();
        channel.sendToQueue(name, body, { replyTo: 'amq.gen-nobody', correlationId: 'first' });
        let release: () => unknown;
        if (where === 'no agent') {
          const held = new Promise((resolve) => (release = resolve));
          await admin.prefetch(1);
          await serve(admin, name, () => held);
        } else {
          const args = [library, SERVERS.rabbitmq, coordinator.url, name];
          const program = startProgram(SERVER, { args });
          await messageFrom(program);
          release = () => program.child.send('go');
        }
        await world.ready(name, 0);
        const call = await caller(channel);
        await channel.prefetch(1);
        let answered = false;
        await serve(channel, name, async ({ properties }) => {
          if (properties.replyTo) return;
          await call(name);
          answered = true;
        });
        channel.sendToQueue(name, body);
        await world.ready(name, 1);
        await expectSilence(world);
        release();
        await until(() => answered);
      },
    );

    it('stops waiting for a reply once its task has ended', async () => {
      const { agent, channel, queue, drained } = await scene(library);
      const name = await queue();
      let asked = 0;
      await channel.consume(name, () => asked++, { noAck: true });
      const call = await caller(channel);
      await agent.task('impatient', () => Promise.race([call(name), sleep(20)]));
      void call(name);
      await drained();
      expect(asked).toBe(2);
    });
  });
});

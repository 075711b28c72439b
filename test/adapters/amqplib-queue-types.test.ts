import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { instrumentAmqplib } from 'stillpoint/amqplib';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { gate } from '../support/stillpoint.js';
import { body, LIBRARIES, load, scene } from './amqplib-support.js';

const describeWith = await needs('rabbitmq');
const ofType = (type: string) => ({ durable: true, arguments: { 'x-queue-type': type } });
const from = (offset: unknown) => ({ arguments: { 'x-stream-offset': offset } });
const methodOf = (frame: Buffer) =>
  frame[0] === 1 ? `${frame.readUInt16BE(7)}.${frame.readUInt16BE(9)}` : '';
const [CONFIRM_SELECT, BASIC_PUBLISH, BASIC_ACK, CHANNEL_CLOSE] = [
  '85.10',
  '60.40',
  '60.80',
  '20.40',
];
const [HEADER, BODY] = [2, 3];
/** This is a little less than the settling wait. */
const QUICK_MS = 1900;

async function timed(work: () => Promise<unknown>) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

type Edit = (frame: Buffer, pass: (frame: Buffer) => void) => void;
const unchanged: Edit = (frame, pass) => pass(frame);

/** A way to the broker on which a test can hold back or rewrite whole frames. */
async function startEditor({ up = unchanged, down = unchanged }) {
  const url = new URL(SERVERS.rabbitmq);
  const { hostname, port } = url;
  const sockets: Socket[] = [];
  const relay = (source: Socket, sink: Socket, edit: Edit, greeting: number) => {
    let rest = Buffer.alloc(0);
    let skip = greeting;
    sockets.push(source.setNoDelay().on('error', () => {}));
    source.on('end', () => sink.end());
    source.on('data', (data: Buffer) => {
      sink.write(data.subarray(0, skip));
      rest = Buffer.concat([rest, data.subarray(skip)]);
      skip = 0;
      while (rest.length >= 8 && rest.length >= rest.readUInt32BE(3) + 8) {
        const frame = rest.subarray(0, rest.readUInt32BE(3) + 8);
        rest = rest.subarray(frame.length);
        edit(frame, (edited) => sink.write(edited));
      }
    });
  };
  const server = createServer((near) => {
    const far = connect(Number(port), hostname);
    relay(near, far, up, 8);
    relay(far, near, down, 0);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  url.host = `127.0.0.1:${(server.address() as { port: number }).port}`;
  return url.href;
}

/** Turns "no queue" into the refusal that RabbitMQ 4.2.6 gives a user without permission. */
function refusing(onRefusal: (queue: string) => void): Edit {
  return (frame, pass) => {
    const close = methodOf(frame) === CHANNEL_CLOSE;
    const [, queue, vhost] = (close && /no queue '(.*)' in vhost '(.*?)'/.exec(`${frame}`)) || [];
    if (!queue) return pass(frame);
    onRefusal(queue);
    const text = `ACCESS_REFUSED - configure access to queue '${queue}' in vhost '${vhost}' refused for user 'guest'`;
    const head = Buffer.from(frame.subarray(0, 14));
    head.writeUInt32BE(text.length + 11, 3);
    head.writeUInt16BE(403, 11);
    head.writeUInt8(text.length, 13);
    pass(Buffer.concat([head, Buffer.from(text), frame.subarray(-5)]));
  };
}

/** Consumes with an ack, and counts. */
async function counter(channel, name: string, options = {}) {
  const seen = { count: 0 };
  await channel.prefetch(5);
  const handle = (message) => {
    if (!message) return;
    seen.count += 1;
    channel.ack(message);
  };
  await channel.consume(name, handle, options);
  return seen;
}

describeWith('amqplib and the types of queue', () => {
  describe.each(LIBRARIES)('%s', (library) => {
    it.each(['', 'amq.direct'])(
      'does not know until the broker has stored a publish to "%s"',
      async (exchange) => {
        const { join, admin, queue, drained, busyWith } = await scene(library);
        const name = await queue(ofType('quorum'));
        await admin.bindQueue(name, 'amq.direct', name);
        const stored = gate();
        const url = await startEditor({
          down: (frame, pass) =>
            methodOf(frame) === BASIC_ACK
              ? void stored.opened.then(() => pass(frame))
              : pass(frame),
        });
        const channel = await (await join('far', url)).connection.createConfirmChannel();
        await counter(channel, name);
        channel.publish(exchange, name, body);
        await busyWith(/publisher confirm/);
        stored.open();
        await drained();
      },
    );

    it('follows a stream to its end, for each consumer', async () => {
      const { connection, join, queue, drained, busyWith } = await scene(library);
      const channel = await connection.createConfirmChannel();
      const name = await queue(ofType('stream'));
      await channel.assertQueue(name, ofType('stream'));
      await drained();
      for (let i = 0; i < 30; i++) channel.sendToQueue(name, body);
      await busyWith(/stream, and no agent is known to consume it/);
      const first = await counter((await join('replay')).channel, name, from('first'));
      const next = await counter((await join('live')).channel, name, from('next'));
      await drained();
      expect([first.count, next.count]).toEqual([30, 0]);
      for (let i = 0; i < 30; i++) channel.sendToQueue(name, body);
      await drained();
      expect([first.count, next.count]).toEqual([60, 30]);
    });
  });

  it.each(LIBRARIES)('is quick once each plain publish has a receipt, with %s', async (library) => {
    const { agent, channel, queue, drained } = await scene(library);
    const name = await queue(ofType('quorum'));
    await channel.assertQueue(name, ofType('quorum'));
    const seen = await counter(channel, name);
    const methods: string[] = [];
    const url = await startEditor({
      up: (frame, pass) => {
        methods.push(methodOf(frame));
        pass(frame);
      },
    });
    const second = instrumentAmqplib(agent, await load(library).connect(url, { noDelay: true }));
    onTestFinished(() => second.close());
    const sender = await second.createChannel();
    await drained();
    for (let round = 1; round <= 3; round++) {
      for (let i = 0; i < 20; i++) sender.sendToQueue(name, body);
      expect(await timed(drained)).toBeLessThan(QUICK_MS);
      expect(seen.count).toBe(round * 20);
    }
    expect(methods).not.toContain(CONFIRM_SELECT);
  });

  it('takes no other message for the receipt of a publish that the broker has yet to count', async () => {
    const { admin, join, queue, ready, coordinator } = await scene('amqplib');
    // The publishes of these agents never arrive, so whatever they receive is someone else's.
    const url = await startEditor({
      up: (frame, pass) => {
        if (methodOf(frame) !== BASIC_PUBLISH && frame[0] !== HEADER && frame[0] !== BODY)
          pass(frame);
      },
    });
    const put = (name: string, content = body) => {
      admin.sendToQueue(name, content);
      return ready(name, 1);
    };
    const cases: Record<
      string,
      (name: string, look: () => Promise<unknown>, channel) => Promise<unknown>
    > = {
      backlog: (name, look) => put(name).then(look),
      stranger: (name, look) => look().then(() => put(name, Buffer.from('else'))),
      exchange: async (name, look) => {
        await look();
        await admin.bindQueue(name, 'amq.direct', name);
        admin.publish('amq.direct', name, body);
      },
      redelivery: async (name, look) => {
        await put(name);
        const message = await admin.get(name);
        await look();
        admin.nack(message);
      },
      surplus: async (name, look, channel) => {
        await look();
        await put(name);
        const seen = await counter(channel, name);
        await until(() => seen.count === 1);
        return 'consumed';
      },
    };
    const run = async ([service, prepare]) => {
      const [name, { channel }] = await Promise.all([queue(ofType('quorum')), join(service, url)]);
      const state = await prepare(name, () => channel.assertQueue(name, ofType('quorum')), channel);
      channel.sendToQueue(name, body);
      const done = timed(() =>
        coordinator.drained({ services: [service], signal: AbortSignal.timeout(10_000) }),
      );
      if (state !== 'consumed') await counter(channel, name);
      expect.soft(await done, service).toBeGreaterThan(QUICK_MS);
    };
    await Promise.all(Object.entries(cases).map(run));
  });

  it('does not wait for a queue that any of its connections declared as classic', async () => {
    const { agent, channel, join, queue, drained } = await scene('amqplib');
    const name = await queue(ofType('classic'));
    await channel.assertQueue(name, ofType('classic'));
    await counter((await join('worker')).channel, name);
    const second = instrumentAmqplib(agent, await load('amqplib').connect(SERVERS.rabbitmq));
    onTestFinished(() => second.close());
    (await second.createChannel()).sendToQueue(name, body);
    expect(await timed(drained)).toBeLessThan(QUICK_MS);
  });

  it('tells a stream that it never saw declared by its deliveries', async () => {
    const { connection, join, queue, drained, busyWith } = await scene('amqplib');
    const channel = await connection.createConfirmChannel();
    const name = await queue(ofType('stream'));
    const seen = await counter((await join('worker')).channel, name);
    await busyWith(/does not count its consumer/);
    channel.sendToQueue(name, body);
    await drained();
    expect(seen.count).toBe(1);
  });

  it('reads several empty streams within one wave', async () => {
    const { channel, queue, drained } = await scene('amqplib');
    for (let i = 0; i < 4; i++) await counter(channel, await queue(ofType('stream')), from('next'));
    await drained();
  });

  it('does not take a queue for a stream because of a forwarded header', async () => {
    const { connection, queue, drained } = await scene('amqplib');
    const channel = await connection.createConfirmChannel();
    const name = await queue(ofType('quorum'));
    const seen = await counter(channel, name);
    channel.sendToQueue(name, body, { headers: { 'x-stream-offset': 7 } });
    await drained();
    expect(seen.count).toBe(1);
  });

  it('waits for a requeue to come back from a quorum queue', async () => {
    const { join, queue, drained } = await scene('amqplib');
    const { channel } = await join('worker');
    const name = await queue(ofType('quorum'));
    await channel.assertQueue(name, ofType('quorum'));
    let runs = 0;
    await channel.consume(name, (message) => {
      if (message) ++runs % 10 ? channel.nack(message) : channel.ack(message);
    });
    for (let round = 1; round <= 3; round++) {
      channel.sendToQueue(name, body);
      await drained();
      expect(runs).toBe(round * 10);
    }
  });

  it('says what it cannot be told: a rejection, a routed publish, and a lost confirm', async () => {
    const { channel, join, queue, busyWith } = await scene('amqplib');
    const name = await queue(ofType('quorum'));
    await channel.consume(name, (message) => message && channel.reject(message, false));
    const url = await startEditor({
      down: (frame, pass) => methodOf(frame) === BASIC_ACK || pass(frame),
    });
    const far = await join('far', url);
    const confirming = await far.connection.createConfirmChannel();
    confirming.sendToQueue(name, body);
    await confirming.close();
    await far.connection.close();
    (await join('router')).channel.publish('amq.direct', name, body);
    await busyWith(/(?=.*unconfirmed when their channel closed)(?=.*rejected from)(?=.*routed to)/);
  });

  it('says that a passive declare is refused, once, and goes on with the other queues', async () => {
    const { agent, queue, busyWith } = await scene('amqplib');
    const written = [
      vi.spyOn(process.stderr, 'write'),
      vi.spyOn(console, 'warn'),
      vi.spyOn(console, 'error'),
    ];
    onTestFinished(() => void vi.restoreAllMocks());
    const refused: string[] = [];
    const url = await startEditor({ down: refusing((name) => refused.push(name)) });
    const connection = instrumentAmqplib(agent, await load('amqplib').connect(url));
    onTestFinished(() => connection.close());
    await until(() => refused.length > 0);
    const errors = vi.fn();
    const channel = (await connection.on('error', errors).createChannel()).on('error', errors);
    const [allowed, ...forbidden] = [await queue(), uniqueName('a'), uniqueName('b')];
    for (const name of [...forbidden, allowed]) channel.sendToQueue(name, body);
    for (let i = 0; i < 2; i++) await busyWith(/lack of permission.*lack of permission.*1 ready/);
    expect(refused).toEqual(['amq.stillpoint-asks-for-the-vhost', ...forbidden]);
    const lines = written.flatMap((spy) => spy.mock.calls.map(String));
    expect(lines.filter((line) => line.includes('lack of permission'))).toHaveLength(1);
    expect((await channel.get(allowed, { noAck: true })).content).toEqual(body);
    expect(errors).not.toHaveBeenCalled();
  });
});

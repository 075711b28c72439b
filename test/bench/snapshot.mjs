// A service's throughput with a snapshot every second, against without. Rounds alternate.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { createAgent } from 'stillpoint';
import { createCoordinator } from 'stillpoint/coordinator';
import { instrumentExpress } from 'stillpoint/express';
import { quantile } from './support.mjs';

const PAIRS = 21;
const CONNECTIONS = 16;
const BODY = '{"amount":1}';
const REQUEST =
  'POST /deposit HTTP/1.1\r\nHost: bank\r\nContent-Type: application/json\r\n' +
  `Content-Length: ${BODY.length}\r\n\r\n${BODY}`;

async function serve(coordinator) {
  const agent = createAgent({ service: 'bank', coordinator, capture: ({ body }) => body?.amount });
  const balance = agent.variable('balance', 0);
  const app = instrumentExpress(agent, express());
  app.post('/deposit', express.json(), (req, res) => {
    balance.update((value) => value + req.body.amount);
    res.json({ balance: balance.get() });
  });
  const server = app.listen(0, '127.0.0.1');
  await Promise.all([once(server, 'listening'), agent.ready]);
  process.on('disconnect', () => process.exit());
  process.send(server.address().port);
}

async function measure() {
  const coordinator = await createCoordinator({ port: 0 });
  const service = fork(new URL(import.meta.url), [coordinator.url]);
  const [port] = await once(service, 'message');
  let answered = 0;
  const sockets = Array.from({ length: CONNECTIONS }, () => {
    const socket = connect(port, '127.0.0.1');
    socket.write(REQUEST);
    return socket.on('data', (chunk) => {
      if (chunk.at(-1) !== '}'.charCodeAt(0)) return;
      answered++;
      socket.write(REQUEST);
    });
  });
  async function round(withSnapshot) {
    const [before, start] = [answered, performance.now()];
    const [snapshot] = await Promise.all([withSnapshot && coordinator.snapshot(), sleep(1000)]);
    if (snapshot?.missing?.length) throw new Error(snapshot.missing[0].reason);
    return ((answered - before) * 1000) / (performance.now() - start);
  }
  try {
    for (let warmUp = 0; warmUp < 3; warmUp++) await round(true);
    const pairs = [];
    for (let pair = 0; pair < PAIRS; pair++) {
      const rates = {};
      for (const taken of pair % 2 ? [true, false] : [false, true])
        rates[taken] = await round(taken);
      pairs.push({ plain: rates.false, share: (100 * rates.true) / rates.false });
    }
    const at = (field, rank) =>
      quantile(
        pairs.map((pair) => pair[field]),
        rank,
      ).toFixed(1);
    console.log(
      `Throughput with a snapshot every second, ${PAIRS} pairs of rounds: median ${at('share', 0.5)}% ` +
        `(quartiles ${at('share', 0.25)} and ${at('share', 0.75)}) of ${at('plain', 0.5)} requests/s`,
    );
  } finally {
    for (const socket of sockets) socket.destroy();
    service.kill();
    await coordinator.close();
  }
}

await (process.argv[2] ? serve(process.argv[2]) : measure());

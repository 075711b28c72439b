// CPU per request, with every variant under the same load at the same time.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { createCoordinator } from 'stillpoint/coordinator';
import { compareCpu, median, startFixture } from './support.mjs';

const VARIANTS = ['bare', 'floor', 'stillpoint', 'otel'];
const CONNECTIONS = 48;
const RESPONSE =
  'HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: 11\r\n\r\n{"ok":true}';
const ROUTES = {
  trivial: { warmUp: 6, rounds: 11, bursts: 50 },
  call: { warmUp: 20, rounds: Number(process.env.ROUNDS ?? 21), bursts: 16 },
};

const backend = createServer((socket) =>
  socket.on('data', () => socket.write(RESPONSE)).on('error', () => {}),
);
await once(backend.listen(0, '127.0.0.1'), 'listening');
const coordinator = await createCoordinator({ port: 0 });

async function request(socket, route) {
  socket.write(`GET /${route} HTTP/1.1\r\nhost: bench\r\n\r\n`);
  const [response] = await once(socket, 'data');
  if (!response.includes('{"ok":true}')) throw new Error(`Unexpected response: ${response}`);
}

for (const [route, { bursts, ...plan }] of Object.entries(ROUTES)) {
  if (process.env.ROUTE && process.env.ROUTE !== route) continue;
  const args = [coordinator.url, `http://127.0.0.1:${backend.address().port}`];
  const variants = await Promise.all(
    VARIANTS.map((name) => startFixture('routes.cjs', [name, ...args], process.execArgv)),
  );
  const sockets = variants.flatMap(({ ready }) =>
    Array.from({ length: CONNECTIONS }, () => connect(ready, '127.0.0.1')),
  );
  const costs = await compareCpu(variants, { ...plan, units: bursts * CONNECTIONS }, async () => {
    for (let burst = 0; burst < bursts; burst++) {
      // Each variant takes its turn at going first.
      sockets.push(...sockets.splice(0, CONNECTIONS));
      await Promise.all(sockets.map((socket) => request(socket, route)));
    }
  });
  const [bare, , , otel] = costs;
  console.log(route === 'call' ? 'A semaphore and an axios call' : 'A trivial route');
  for (const [index, name] of VARIANTS.entries()) {
    const own = costs[index];
    const ratio = median(own.map((cost, round) => cost / bare[round]));
    const share = median(
      own.map((cost, round) => (cost - bare[round]) / (otel[round] - bare[round])),
    );
    console.log(
      `  ${name.padEnd(11)}${median(own).toFixed(0).padStart(5)} µs  ${ratio.toFixed(2)} of bare  ${share.toFixed(2)} of what OpenTelemetry adds`,
    );
  }
  for (const socket of sockets) socket.destroy();
  await Promise.all(variants.map((variant) => variant.stop()));
}
backend.close();
await coordinator.close();

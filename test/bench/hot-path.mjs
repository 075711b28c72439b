// CPU per request, with every variant under the same load at the same time.
import { once } from 'node:events';
import { connect } from 'node:net';
import { createCoordinator } from 'stillpoint/coordinator';
import { startBackend } from './backend.mjs';
import { compareCpu, median, startFixture } from './support.mjs';

const VARIANTS = ['bare', 'floor', 'stillpoint', 'otel'];
const CONNECTIONS = 48;
/** A round is long enough to have its share of garbage collection. */
const ROUTES = {
  trivial: { warmUp: 3, rounds: 7, bursts: 100 },
  call: { warmUp: 7, rounds: 7, bursts: 48 },
};
/** Each has fresh processes, since one may be luckier in its compiled code than the next. */
const TRIALS = Number(process.env.TRIALS ?? 3);

const backend = await startBackend();
const coordinator = await createCoordinator({ port: 0 });

async function request(socket, route) {
  socket.write(`GET /${route} HTTP/1.1\r\nhost: bench\r\n\r\n`);
  const [response] = await once(socket, 'data');
  if (!response.includes('{"ok":true}')) throw new Error(`Unexpected response: ${response}`);
}

/** Each variant's CPU time for a request, round by round. */
async function runTrial(route, { bursts, ...plan }) {
  const args = [coordinator.url, backend.url];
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
  const operations =
    (plan.warmUp + plan.rounds) * bursts * CONNECTIONS * (route === 'call' ? 2 : 1);
  for (const name of ['stillpoint', 'otel']) {
    if ((await variants[VARIANTS.indexOf(name)].ask('recorded')) < operations)
      throw new Error(`${name} did not record every request`);
  }
  for (const socket of sockets) socket.destroy();
  await Promise.all(variants.map((variant) => variant.stop()));
  return costs;
}

for (const [route, plan] of Object.entries(ROUTES)) {
  if (process.env.ROUTE && process.env.ROUTE !== route) continue;
  const trials = [];
  for (let trial = 0; trial < TRIALS; trial++) trials.push(await runTrial(route, plan));
  console.log(route === 'call' ? 'A semaphore and an axios call' : 'A trivial route');
  for (const [index, name] of VARIANTS.entries()) {
    const byTrial = (figure) =>
      trials.map((costs) =>
        costs[index].map((own, round) => figure(own, costs[0][round], costs.at(-1)[round])),
      );
    const cost = median(byTrial((own) => own).flat());
    const ratio = median(byTrial((own, bare) => own / bare).flat());
    const shares = byTrial((own, bare, otel) => (own - bare) / (otel - bare));
    const each = shares.map((rounds) => median(rounds).toFixed(2)).join(', ');
    console.log(
      `  ${name.padEnd(11)}${cost.toFixed(0).padStart(5)} µs  ${ratio.toFixed(2)} of bare  ${median(shares.flat()).toFixed(2)} of what OpenTelemetry adds (by trial: ${each})`,
    );
  }
}
backend.close();
await coordinator.close();

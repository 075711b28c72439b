// A deadlock of three services among idle agents. CPU time is for one evaluation that reads every agent
// twice. Name some of websocket, nats and simulator to run only those.
import { randomUUID } from 'node:crypto';
import { connect } from 'nats';
import { printGrowth, startFixture } from './support.mjs';

const NATS = process.env.TEST_NATS_URL ?? 'nats://127.0.0.1:4222';

async function measure(fixture, args, execArgv = []) {
  const { ready, stop } = await startFixture(fixture, args, ['--expose-gc', ...execArgv]);
  await stop();
  return ready;
}

async function overNats(agents) {
  const fleet = `bench-${randomUUID()}`;
  const connection = await connect({ servers: NATS });
  try {
    return await measure('socket-fleet.mjs', [agents, `${NATS}/${fleet}`]);
  } finally {
    const { streams } = await connection.jetstreamManager();
    for await (const name of streams.names()) if (name.includes(fleet)) await streams.delete(name);
    await connection.close();
  }
}

const FLEETS = {
  websocket: {
    title: 'WebSocket',
    sizes: [10, 100, 1000],
    run: (agents) => measure('socket-fleet.mjs', [agents]),
  },
  nats: { title: 'NATS', sizes: [10, 100, 1000], run: overNats },
  simulator: {
    title: 'Simulator (CPU time and memory of the coordinator and the agents together)',
    sizes: [1000, 10_000],
    run: (agents) => measure('simulated-fleet.ts', [agents], ['--import', 'tsx']),
  },
};

for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(FLEETS)) {
  if (!Object.hasOwn(FLEETS, name))
    throw new Error(`Unknown fleet "${name}", expected one of ${Object.keys(FLEETS).join(', ')}`);
  const { title, sizes, run } = FLEETS[name];
  const rows = [];
  for (const size of sizes) rows.push({ size, figures: await run(size) });
  printGrowth(title, 'agents', rows);
}

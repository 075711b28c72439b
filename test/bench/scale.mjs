// A deadlock of three services among idle agents. CPU time is for one evaluation that reads every agent
// twice. Name some of websocket, nats, coordinator and simulator to run only those.
import { randomUUID } from 'node:crypto';
import { connect } from 'nats';
import { measureGrowth, printGrowth, startFixture } from './support.mjs';

const NATS = process.env.TEST_NATS_URL ?? 'nats://127.0.0.1:4222';

async function measure(args) {
  const { ready, stop } = await startFixture('socket-fleet.mjs', args, ['--expose-gc']);
  await stop();
  return ready;
}

async function overNats(agents) {
  const fleet = `bench-${randomUUID()}`;
  const connection = await connect({ servers: NATS });
  try {
    return await measure([agents, `${NATS}/${fleet}`]);
  } finally {
    const { streams } = await connection.jetstreamManager();
    for await (const name of streams.names()) if (name.includes(fleet)) await streams.delete(name);
    await connection.close();
  }
}

async function overSockets(run) {
  const rows = [];
  for (const size of [10, 100, 1000]) rows.push({ size, figures: await run(size) });
  return rows;
}

const FLEETS = {
  websocket: { title: 'WebSocket', run: () => overSockets((agents) => measure([agents])) },
  nats: { title: 'NATS', run: () => overSockets(overNats) },
  coordinator: {
    title: 'A coordinator alone, with no sockets',
    run: () => measureGrowth('lone-coordinator.mjs', [100, 1000, 10_000]),
  },
  simulator: {
    title: 'Simulator (the coordinator, the agents and the network in one heap)',
    run: () => measureGrowth('simulated-fleet.ts', [1000, 10_000], [], ['--import', 'tsx']),
  },
};

for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(FLEETS)) {
  if (!Object.hasOwn(FLEETS, name))
    throw new Error(`Unknown fleet "${name}", expected one of ${Object.keys(FLEETS).join(', ')}`);
  printGrowth(FLEETS[name].title, 'agents', await FLEETS[name].run());
}

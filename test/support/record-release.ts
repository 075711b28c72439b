// Records the last release's control messages: npx tsx test/support/record-release.ts
// It needs NATS. A fixture that is checked in is never recorded again.
import { type ChildProcess, fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { on, once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectNats } from 'nats';
import { loadFrom, RELEASE, releasedBuild } from './release.js';

type Api = typeof import('stillpoint/coordinator');

const FOLDER = 'test/end-to-end/fixtures/release';
const NATS = process.env.TEST_NATS_URL ?? 'nats://127.0.0.1:4222';
const root = releasedBuild();
const { connect, createCoordinator, locallyStable, virtualTimePast } = loadFrom<Api>(
  root,
  'stillpoint/coordinator',
);
const recorded = new Map<string, string>();
const children: ChildProcess[] = [];

/** The paths of a message's fields, with the values of those that choose a variant. */
function pathsOf(value: unknown, path: string): string[] {
  if (typeof value !== 'object' || value === null)
    return [/\.(type|kind|method|verdict)$/.test(path) ? `${path}=${value}` : path];
  const inside = Object.entries(value).flatMap(([key, part]) =>
    pathsOf(part, Array.isArray(value) ? path : `${path}.${key}`),
  );
  return [path, ...inside];
}

/** Keeps the first message of each shape. */
function keep(direction: string, json: string): void {
  const message: unknown = JSON.parse(json);
  const shape = [...new Set(pathsOf(message, direction))].sort().join();
  const line = JSON.stringify({ direction, message }).replaceAll(process.cwd(), '/app');
  if (!recorded.has(shape)) recorded.set(shape, line);
}

function tapWebSockets(): void {
  const { prototype } = loadFrom<any>(root, 'ws').WebSocketServer;
  const { handleUpgrade } = prototype;
  prototype.handleUpgrade = function (request: any, stream: any, head: any, accept: any): void {
    const [inward, outward] = request.url.endsWith('/client')
      ? ['fromClient', 'toClient']
      : ['toCoordinator', 'toAgent'];
    handleUpgrade.call(this, request, stream, head, (socket: any) => {
      const send = socket.send.bind(socket);
      socket.send = (json: string): void => {
        keep(outward, json);
        send(json);
      };
      accept(socket.on('message', (data: Buffer) => keep(inward, String(data))));
    });
  };
}

async function done(child: ChildProcess, command: string): Promise<void> {
  if (command !== 'start') child.send(command);
  for await (const [message] of on(child, 'message')) if (message.done === command) return;
}

async function startService(coordinator: string, name: string): Promise<ChildProcess> {
  const child = fork(`${FOLDER}/service.cjs`, [root, coordinator, name], { execArgv: [] });
  children.push(child);
  await done(child, 'start');
  return child;
}

async function overWebSockets(): Promise<void> {
  const predicates = {
    late: virtualTimePast(1),
    set: locallyStable({ variables: ['clock'], until: { clock: 7 }, test: () => true }),
  };
  const coordinator = await createCoordinator({ port: 0, predicates });
  const client = await connect(coordinator.url);
  const service = await startService(coordinator.url, 'shop');
  const recording = client.record({ durationMs: 2000 });
  await sleep(500);
  await Promise.all([once(client, 'deadlock'), done(service, 'deadlock')]);
  await recording;
  await client.check();
  await client.snapshot();
  await fetch(`${coordinator.url}/v1/dump`).then((response) => response.text());
  await client.drained({ signal: AbortSignal.timeout(1500), onProgress() {} }).catch(() => {});
  await Promise.all([once(client, 'resolved'), done(service, 'clear')]);
  await Promise.all([once(client, 'stall'), done(service, 'stall')]);
  await Promise.all([once(client, 'resolved'), done(service, 'resume')]);
  await done(service, 'send');
  await done(service, 'snapshot');
  await done(service, 'receive');
  await client.drained();
  await client.virtualTime();
  for (const name of ['late', 'set', 'unknown'])
    await client.detect(name, { signal: AbortSignal.timeout(2000) }).catch(() => {});
  const stop = coordinator.invariant('never', { test: () => false });
  await once(client, 'violation');
  stop();
  await Promise.all([once(service, 'exit'), service.send('abandon')]);
  await client.check();
  await client.close();
  await coordinator.close();
}

async function overNats(): Promise<void> {
  const fleet = `test-${randomUUID()}`;
  const tap = await connectNats({ servers: NATS });
  const stored = (direction: string, data: Uint8Array): void =>
    keep(direction, JSON.stringify(Buffer.from(data).toString('base64')));
  tap.subscribe(`stillpoint.${fleet}.>`, {
    callback: (_, { subject, data }) => {
      if (subject.endsWith('.history')) stored('fleetHistory', data);
      else
        keep(
          subject.endsWith('.leader') ? 'upward' : 'downward',
          Buffer.from(data).toString('utf8', 16),
        );
    },
  });
  await tap.flush();
  const nats = `${NATS}/${fleet}`;
  const coordinator = await createCoordinator({ port: 0, nats });
  // With more than 8 agents, some pass the waves on.
  const { createAgent } = loadFrom<typeof import('stillpoint')>(root, 'stillpoint');
  const agents = Array.from({ length: 9 }, (_, i) =>
    createAgent({ service: `s${i}`, coordinator: nats }),
  );
  try {
    await Promise.all(agents.map(({ ready }) => ready));
    const service = await startService(nats, 'shop');
    await Promise.all([once(coordinator, 'deadlock'), done(service, 'deadlock')]);
    // A heartbeat from a stranger is answered with a reset.
    const frame = Buffer.concat([
      Buffer.alloc(16),
      Buffer.from('{"from":"gone","session":1,"sent":1}'),
    ]);
    frame.writeUInt32BE(frame.length - 16, 12);
    tap.publish(`stillpoint.${fleet}.leader`, frame);
    await sleep(1500);
    const roll = await tap.jetstream().views.kv(`stillpoint-${fleet}-agents`);
    stored('fleetRoll', (await roll.get('agents'))!.value);
  } finally {
    await Promise.all(agents.map((agent) => agent.close()));
    await coordinator.close();
    const { streams } = await tap.jetstreamManager();
    for await (const name of streams.names()) if (name.includes(fleet)) await streams.delete(name);
    await tap.close();
  }
}

async function main(): Promise<void> {
  tapWebSockets();
  try {
    await overWebSockets();
    await overNats();
  } finally {
    for (const child of children) child.kill();
  }
  writeFileSync(`${FOLDER}/messages-${RELEASE}.jsonl`, `${[...recorded.values()].join('\n')}\n`);
}

void main();

import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, connect as dial, type Socket } from 'node:net';
import { gunzipSync } from 'node:zlib';
import { connect } from 'nats';
import { createAgent } from 'stillpoint';
import { createCoordinator } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, messageFrom, startProgram, until } from '../support/processes.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';
// @ts-expect-error A fixture has no types.
import { deadlock } from './fixtures/nats-deadlock.mjs';

const MEMBER = 'test/end-to-end/fixtures/nats-member.mjs';

async function startFleet() {
  const name = `test-${randomUUID()}`;
  const tap = await connect({ servers: '127.0.0.1:4222' });
  onTestFinished(async () => {
    const { streams } = await tap.jetstreamManager();
    for await (const stream of streams.names())
      if (stream.includes(name)) await streams.delete(stream);
    await tap.close();
  });
  return { nats: `nats://127.0.0.1:4222/${name}`, prefix: `stillpoint.${name}`, tap };
}

async function startMember(role: string, nats: string) {
  const program = startProgram(MEMBER, { args: [role, nats] });
  return Object.assign(program, { url: (await messageFrom(program)).url as string });
}

async function joinAgents(coordinator: string, count: number) {
  const all = Array.from({ length: count }, (_, i) =>
    startAgent({ service: `s${i}`, coordinator }),
  );
  await Promise.all(all.map(({ agent }) => agent.ready));
  return all.map(({ agent }) => agent);
}

const get = async (url: string, path: string): Promise<any> => (await fetch(url + path)).json();
const readiness = async (url: string) => (await fetch(`${url}/readyz`)).status;

test('the leader talks to its children only, and finds a deadlock below one that was killed', async () => {
  const { nats, prefix, tap } = await startFleet();
  const { coordinator, heard } = await startCoordinator({ nats });
  // The first to join heads the first branch.
  const inner = await startMember('inner', nats);
  const agents = await joinAgents(nats, 79);
  await coordinator.check();

  const seen: any[] = [];
  tap.subscribe(`${prefix}.>`, {
    callback: (_, { subject, data }) => {
      if (!subject.endsWith('history'))
        seen.push(JSON.parse(Buffer.from(data).toString('utf8', 16)));
    },
  });
  await tap.flush();
  expect(await coordinator.check()).toEqual([]);
  await tap.flush();
  const { id } = seen.findLast(({ message }) => message?.type === 'wave').message;
  const count = (kind: string | undefined, type: string) =>
    seen.filter((e) => e.kind === kind && e.message?.type === type && e.message.id === id).length;
  expect([count('session', 'wave'), count(undefined, 'reply')]).toEqual([8, 8]);
  expect([count('hop', 'wave'), count('hop', 'reply')]).toEqual([72, 72]);

  const [head, below] = await get(coordinator.url, '/v1/agents');
  expect([head.service, below.service]).toEqual(['inner', 's0']);
  inner.child.kill('SIGKILL');
  await inner.exited;
  deadlock(agents[0], 'below');
  await until(() => heard.deadlock.length > 0);
  expect(heard.deadlock).toMatchObject([{ verdict: 'confirmed', services: ['s0'] }]);

  seen.length = 0;
  await coordinator.check();
  await tap.flush();
  expect(seen.some(({ kind }) => kind === 'hop')).toBe(true);
}, 30_000);

test('killing the leader loses and repeats no incident', async () => {
  const { nats } = await startFleet();
  const leader = await startMember('coordinator', nats);
  const standby = await startMember('coordinator', nats);
  expect([await readiness(leader.url), await readiness(standby.url)]).toEqual([200, 503]);
  expect((await get(standby.url, '/v1/snapshot')).error).toMatch(/is a standby/);

  const [first, second, third] = await joinAgents(nats, 3);
  const clearStanding = deadlock(first, 'standing');
  const standing = await messageFrom(leader, ({ event }) => event === 'deadlock');
  const clearPassing = deadlock(second, 'passing');
  const passing = await messageFrom(leader, ({ id }) => id && id !== standing.id);
  const before = await until(async () => {
    const incidents = await get(standby.url, '/v1/incidents');
    return incidents.length === 2 && incidents;
  });
  expect(before.map(({ resolvedAt }: any) => resolvedAt)).toEqual([undefined, undefined]);

  leader.child.kill('SIGKILL');
  const killedAt = Date.now();
  await leader.exited;
  clearPassing();
  deadlock(third, 'fresh');
  const fresh = await messageFrom(standby, ({ event }) => event === 'deadlock');
  console.log(`A new deadlock was reported ${Date.now() - killedAt} ms after the kill`);
  await messageFrom(standby, ({ event, id }) => event === 'resolved' && id === passing.id);
  expect(await readiness(standby.url)).toBe(200);
  const after = await get(standby.url, '/v1/incidents');
  expect(after.map(({ id }: any) => id).sort()).toEqual([standing.id, passing.id, fresh.id].sort());
  expect(after.find(({ id }: any) => id === standing.id)).toEqual(before[0]);

  clearStanding();
  await messageFrom(standby, ({ event, id }) => event === 'resolved' && id === standing.id);
  expect(standby.messages.filter(({ event }) => event === 'deadlock')).toEqual([fresh]);
}, 30_000);

test('a frozen leader stands by when it wakes, and its successor waits for a frozen agent', async () => {
  const { nats, tap } = await startFleet();
  const leader = await startMember('coordinator', nats);
  const { coordinator } = await startCoordinator({ nats });
  await expect(coordinator.drained()).rejects.toThrow(/is a standby/);
  const frozen = await startMember('frozen', nats);
  const roll = await tap.jetstream().views.kv(`stillpoint-${nats.split('/').pop()}-agents`);
  await until(async () => gunzipSync((await roll.get('agents'))!.value).includes('frozen'));
  frozen.child.kill('SIGSTOP');
  leader.child.kill('SIGSTOP');
  await until(async () => (await readiness(coordinator.url)) === 200);
  leader.child.kill('SIGCONT');
  expect(await readiness(leader.url)).toBe(503);

  // Longer than any new coordinator waits for agents that it does not know.
  await expect(coordinator.drained({ signal: AbortSignal.timeout(3500) })).rejects.toThrow();
  frozen.child.kill('SIGCONT');
  await coordinator.drained();
  expect(await readiness(leader.url)).toBe(503);
}, 30_000);

test('a mixed fleet drains, and gives a snapshot that is larger than max_payload', async () => {
  const { nats, tap } = await startFleet();
  const { coordinator } = await startCoordinator({ nats });
  const agents = [];
  for (let i = 0; i < 20; i++)
    agents.push(...(await joinAgents(i % 2 ? nats : coordinator.url, 1)));
  const large = 'é'.repeat(10_000);
  const names = Array.from({ length: tap.info!.max_payload / 10_000 }, (_, i) => `v${i}`);
  for (const name of names) agents[5]!.variable(name, large);
  const snapshot = await agents[7]!.snapshot();
  expect([snapshot.instances.length, snapshot.missing]).toEqual([20, []]);
  expect(
    snapshot.instances.some(({ variables }) => names.every((name) => variables[name] === large)),
  ).toBe(true);

  const work = gate();
  void agents[5]!.task('work', () => work.opened);
  await expect(coordinator.drained({ signal: AbortSignal.timeout(500) })).rejects.toThrow();
  work.open();
  await coordinator.drained();
}, 30_000);

test('a gap in a session starts a new one, and junk is refused', async () => {
  const { nats, prefix, tap } = await startFleet();
  const log: any[] = [];
  const { coordinator, heard } = await startCoordinator({ nats, onLog: (e) => log.push(e) });
  const seen: any[] = [];
  tap.subscribe(`${prefix}.leader`, {
    callback: (_, { data }) => void seen.push(JSON.parse(Buffer.from(data).toString('utf8', 16))),
  });
  await tap.flush();
  const [agent] = await joinAgents(nats, 1);
  const send = (envelope: object) => {
    const frame = Buffer.concat([Buffer.alloc(16), Buffer.from(JSON.stringify(envelope))]);
    frame.writeUInt32BE(frame.length - 16, 12);
    tap.publish(`${prefix}.leader`, frame);
  };
  const { from, session } = await until(() => seen[0]);
  send({ from: 7 });
  // The heartbeat that would follow lost messages.
  send({ from, session, sent: 1000 });
  await until(() => seen.some((e) => e.message?.type === 'hello' && e.session > session));
  expect(log).toContainEqual({ event: 'refused', message: expect.stringMatching(/^malformed/) });
  deadlock(agent, 'after');
  await until(() => heard.deadlock.length > 0);
  expect(await coordinator.check()).toHaveLength(1);
});

test('agent and coordinator come back after losing their connections', async () => {
  const { nats } = await startFleet();
  const sockets: Socket[] = [];
  const relay = createServer((socket) => {
    const server = dial(4222, '127.0.0.1');
    for (const end of [socket, server]) sockets.push(end.on('error', () => end.destroy()));
    socket.pipe(server).pipe(socket);
  }).listen(0, '127.0.0.1');
  await once(relay, 'listening');
  onTestFinished(() => void relay.close());
  const relayed = nats.replace('4222', String((relay.address() as any).port));
  const { heard } = await startCoordinator({ nats: relayed });
  const [agent] = await joinAgents(relayed, 1);
  for (const socket of sockets) socket.destroy();
  deadlock(agent, 'meanwhile');
  await until(() => heard.deadlock.length > 0);
  expect(heard.deadlock).toMatchObject([{ services: ['s0'] }]);
}, 30_000);

test('an agent keeps no process alive, and says goodbye at exit', async () => {
  const { nats } = await startFleet();
  const { coordinator } = await startCoordinator({ nats });
  const leaving = await startMember('leaving', nats);
  leaving.child.send('exit');
  expect(await leaving.exited).toBe(0);
  await coordinator.drained();
  expect(await get(coordinator.url, '/v1/agents')).toEqual([]);
  for (const url of [nats, `nats://127.0.0.1:${await freePort()}`])
    expect(await startProgram(MEMBER, { args: ['brief', url] }).exited).toBe(0);
}, 30_000);

test('without a leader an agent watches itself, and no message shows a password', async () => {
  const { agent, heard } = startAgent({ coordinator: (await startFleet()).nats });
  deadlock(agent, 'alone');
  await until(() => heard.deadlock.length > 0);

  const server = `127.0.0.1:${await freePort()}`;
  for (const scheme of ['nats', 'tls']) {
    await expect(
      createCoordinator({ port: 0, nats: `${scheme}://me:secret@${server}` }),
    ).rejects.toThrow(
      new RegExp(
        `^createCoordinator: cannot join the fleet at ${scheme}://${server} \\(connection.refused\\)$`,
        'i',
      ),
    );
  }
  expect(() => createAgent({ coordinator: `nats://${server}/a.b` })).toThrow(/a fleet name/);
});

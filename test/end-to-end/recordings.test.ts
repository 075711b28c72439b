import { connect } from 'stillpoint/coordinator';
import { definitely, instantaneously, possibly } from 'stillpoint/recording';
import { expect, onTestFinished, test } from 'vitest';
import { messageFrom, sleep, startProgram, until } from '../support/processes.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';
import { cli } from './cli-support.js';

const total = (states) => states.reduce((sum, { variables }) => sum + variables.balance, 0);

/** On a loaded machine, a healthy agent can miss the usual deadline. */
const PATIENT = { waveTimeoutMs: 10_000 };

async function startBanks(options = {}) {
  const { coordinator } = await startCoordinator(options);
  const banks = ['north', 'south'].map((name) =>
    startProgram('examples/bank/bank.mjs', {
      env: { STILLPOINT_SERVICE: name, STILLPOINT_COORDINATOR: coordinator.url },
    }),
  );
  const urls = await Promise.all(banks.map((bank) => messageFrom(bank)));
  for (const { child } of banks) child.send(urls);
  await Promise.all(banks.map((bank) => messageFrom(bank, (message) => message === 'paying')));
  // A bank that was slow to start counts as rejoining, and the coordinator then waits for others.
  await until(async () => (await coordinator.snapshot()).missing.length === 0, 'a whole snapshot');
  return { coordinator, banks };
}

async function startCounter() {
  const { coordinator } = await startCoordinator(PATIENT);
  const { agent } = startAgent({ coordinator: coordinator.url });
  const count = agent.variable('count', 0);
  await agent.ready;
  const connection = await connect(coordinator.url);
  onTestFinished(() => connection.close());
  return { coordinator, connection, count };
}

test('HTTP traffic is matched, and no consistent cut has more money than there is', async () => {
  const { coordinator } = await startBanks(PATIENT);
  // How much happens in a second depends on the machine, so it records until it has enough traffic.
  let durationMs = 250;
  const recording = await until(async () => {
    durationMs *= 2;
    const taken = await coordinator.record({ durationMs, timeoutMs: 10_000 });
    expect(taken.missing).toEqual([]);
    return taken.messages.filter(({ sent, received }) => sent && received).length >= 100 && taken;
  }, 'a recording of 100 messages');
  const { instances, messages } = recording;
  const matched = messages.filter(({ sent, received }) => sent && received);
  expect(new Set(matched.map(({ kind }) => kind))).toEqual(new Set(['request', 'response']));
  const timeOf = ([instance, event]) => instances[instance].events[event].time;
  for (const { sent, received } of matched) {
    expect(timeOf(sent)[0]).toBeLessThanOrEqual(timeOf(received)[1]);
  }
  const tooMuch = (states) => total(states) > 2000;
  expect(possibly(recording, tooMuch)).toEqual({ verdict: 'no' });
  expect(possibly(recording, tooMuch, { order: 'both' })).toEqual({ verdict: 'no' });
  expect(definitely(recording, (states) => total(states) < 2000).verdict).toBe('yes');
  // It is the messages that rule such a cut out.
  const richer = (states) => total(states) > total(instances);
  expect(possibly({ ...recording, messages: [] }, richer).verdict).toBe('yes');
}, 60_000);

test('a frozen agent is missing, and makes every answer unknown', async () => {
  const { coordinator, banks } = await startBanks();
  banks[1].child.kill('SIGSTOP');
  const flags = ['--coordinator', coordinator.url, '--duration', '50', '--json'];
  const { code, stdout } = await cli(['record', ...flags]);
  const recording = JSON.parse(stdout);
  expect(recording.missing).toContainEqual(
    expect.objectContaining({ kind: 'agent', name: 'south' }),
  );
  expect(code).toBe(2);
  for (const ask of [possibly, definitely, instantaneously]) {
    expect(ask(recording, { south: () => true }).verdict).toBe('unknown');
  }
});

test('an agent that pauses for longer than a wave waits is still recorded', async () => {
  const waveTimeoutMs = 2000;
  const { coordinator, banks } = await startBanks({ waveTimeoutMs });
  const recording = coordinator.record({ durationMs: 4000 });
  // An agent answers in order, so the recording has begun at both once a later snapshot has ended.
  await coordinator.snapshot();
  banks[1].child.kill('SIGSTOP');
  // The recording sends a wave every 500 ms, so one of them is kept waiting past the deadline.
  await sleep(waveTimeoutMs + 1000);
  banks[1].child.kill('SIGCONT');
  expect((await recording).instances).toHaveLength(2);
});

test('a connection and the route record, and refuse wrong arguments', async () => {
  const { coordinator, connection } = await startCounter();
  const route = (query) => fetch(new URL(`/v1/recording${query}`, coordinator.url));
  const expected = { format: 1, instances: [{ variables: { count: 0 } }], missing: [] };
  expect(await (await route('?durationMs=20')).json()).toMatchObject(expected);
  expect(await connection.record({ durationMs: 20 })).toMatchObject(expected);
  for (const query of ['', '?durationMs=soon', '?durationMs=-1', '?durationMs=600001']) {
    const response = await route(query);
    expect([response.status, await response.text()]).toEqual([
      400,
      expect.stringMatching(/durationMs/),
    ]);
  }
  for (const source of [coordinator, connection]) {
    await expect(source.record()).rejects.toThrow(/coordinator.record: expected/);
    await expect(source.record({ durationMs: '5s' })).rejects.toThrow(/durationMs/);
    await expect(source.record({ durationMs: 1, driftPpm: -1 })).rejects.toThrow(/driftPpm/);
    await expect(source.record({ duration: 1 })).rejects.toThrow(/duration/);
  }
});

test('an aborted recording rejects, and does not hold up the next', async () => {
  const { coordinator, connection } = await startCounter();
  for (const source of [coordinator, connection]) {
    const aborted = source.record({ durationMs: 600_000, signal: AbortSignal.timeout(100) });
    await expect(aborted).rejects.toMatchObject({ name: 'AbortError' });
    expect((await source.record({ durationMs: 10 })).missing).toEqual([]);
  }
});

test('a recording that overflows rejects, and the next one works', async () => {
  const { connection, count } = await startCounter();
  const timer = setInterval(() => {
    for (let step = 0; step < 40_000; step++) count.update((value) => value + 1);
  }, 10);
  onTestFinished(() => clearInterval(timer));
  await expect(connection.record({ durationMs: 10_000 })).rejects.toThrow(/limit of 12 MiB/);
  clearInterval(timer);
  expect((await connection.record({ durationMs: 10 })).missing).toEqual([]);
});

import { anyOf, connect, locallyStable, stable } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';

/** Three agents in a ring. Tokens move on for ever, and each hop takes a few milliseconds. */
async function ring(tokens: number, options = {}) {
  const { coordinator } = await startCoordinator(options);
  let running = true;
  onTestFinished(() => {
    running = false;
  });
  const state = { toLose: 0, toForge: 0, hops: 0 };
  const nodes = ['a', 'b', 'c'].map((service) => {
    const { agent } = startAgent({
      service,
      coordinator: coordinator.url,
      capture: ({ body }) => body,
    });
    const channel = agent.channel({ name: 'ring', delivery: 'counted', ordered: true });
    return {
      agent,
      channel,
      held: agent.variable('tokens', 0),
      clock: agent.variable('clock', 1e9),
      times: [] as number[],
    };
  });
  function hold(index: number, time: number) {
    const { channel, held, clock, times } = nodes[index]!;
    const count = (by: number) => {
      held.update((n) => n + by);
      clock.set(Math.min(1e9, ...times));
    };
    times.push(time);
    count(1);
    setTimeout(() => {
      if (!running) return;
      times.splice(times.indexOf(time), 1);
      count(-1);
      if (state.toLose > 0) return void state.toLose--;
      if (state.toForge > 0 && state.toForge--) hold(index, time);
      const message = { lane: `from ${index}`, body: () => '{"token":true}', time: time + 1 };
      channel.send(message);
      setTimeout(() => {
        state.hops++;
        nodes[(index + 1) % 3]!.channel.receive({ name: 'token', ...message }).end();
        hold((index + 1) % 3, time + 1);
      }, 3);
    }, 1);
  }
  await Promise.all(nodes.map(({ agent }) => agent.ready));
  for (let token = 0; token < tokens; token++) hold(token % 3, 0);
  await until(() => state.hops > 3 * tokens);
  return { coordinator, nodes, state };
}

const tokensIn = ({ instances, inTransit }: any) =>
  instances.reduce((sum: number, { variables }: any) => sum + variables.tokens, inTransit.length);

test('several snapshots run at once, from the coordinator, agents, connect() and the route', async () => {
  const { coordinator, nodes } = await ring(5);
  const connection = await connect(coordinator.url);
  onTestFinished(() => connection.close());
  const takers = [
    () => coordinator.snapshot(),
    () => coordinator.snapshot({ cut: 'earliest' }),
    () => connection.snapshot(),
    () => fetch(`${coordinator.url}/v1/snapshot`).then((response) => response.json()),
    ...nodes.map(
      ({ agent }) =>
        () =>
          agent.snapshot(),
    ),
  ];
  const snapshots: any[] = [];
  for (let round = 0; round < 10; round++)
    snapshots.push(...(await Promise.all(takers.map((take) => take()))));
  for (const snapshot of snapshots) {
    expect(snapshot).toMatchObject({ format: 1, missing: [] });
    expect(tokensIn(snapshot)).toBe(5);
  }
  expect(snapshots.flatMap((snapshot) => snapshot.inTransit)).toContainEqual(
    expect.objectContaining({ from: 'a', to: 'b', kind: 'message', payload: { token: true } }),
  );
  expect(await coordinator.snapshot({ phases: 2 })).toMatchObject({
    statesOnly: true,
    inTransit: [],
    missing: [],
  });
  expect(nodes.map(({ channel }) => channel.recording)).toEqual([false, false, false]);
});

test('"at most 2 tokens remain" is detected while the survivors keep moving', async () => {
  const { coordinator, state } = await ring(5);
  const atMostTwo = (snapshot: any) => tokensIn(snapshot) <= 2;
  state.toLose = 2;
  await expect(coordinator.detect(atMostTwo, { signal: AbortSignal.timeout(500) })).rejects.toThrow(
    'is false',
  );
  state.toLose = 1;
  const never = locallyStable({ variables: ['tokens'], test: () => false });
  const { snapshot } = await coordinator.detect(anyOf(never, stable(atMostTwo)));
  expect(tokensIn(snapshot)).toBe(2);
  const { hops } = state;
  await until(() => state.hops > hops);
  await expect(coordinator.detect(() => JSON.parse('{'))).rejects.toThrow('the predicate threw');
});

test('an invariant raises one violation, with its witness', async () => {
  const { coordinator, state } = await ring(3);
  const violations: any[] = [];
  let checks = 0;
  coordinator.on('violation', (violation) => violations.push(violation));
  coordinator.invariant('three tokens', {
    intervalMs: 1,
    test: (s) => ++checks > 0 && tokensIn(s) === 3,
  });
  await until(() => checks > 20);
  expect(violations).toEqual([]);
  state.toForge = 1;
  await until(() => violations[0]);
  const seen = checks;
  await until(() => checks > seen + 5);
  expect(violations.map(({ name, snapshot }) => [name, tokensIn(snapshot)])).toEqual([
    ['three tokens', 4],
  ]);
});

test('the bound on virtual time advances under traffic, and is never ahead', async () => {
  const { coordinator, state } = await ring(1);
  const bounds: number[] = [];
  for (let round = 0; round < 20; round++) {
    bounds.push(await coordinator.virtualTime());
    expect(bounds.at(-1)).toBeLessThanOrEqual(state.hops + 1);
    await sleep(2);
  }
  expect(bounds).toEqual(bounds.toSorted((a, b) => a - b));
  expect(bounds.at(-1)).toBeGreaterThan(bounds[0]!);
  await expect(coordinator.virtualTime({ clock: 'none' })).rejects.toThrow(
    'a numeric variable "none"',
  );
});

test('a message that is not delivered in time is missing, and shows no payload without capture', async () => {
  const { agent } = startAgent();
  const channel = agent.channel({ name: 'pipe', delivery: 'counted', ordered: true });
  const message = { body: () => 'secret' };
  for (let count = 0; count < 3; count++) channel.send(message);
  channel.receive({ name: 'pipe', ...message }).end();
  const { missing } = await agent.snapshot({ timeoutMs: 20 });
  expect(missing).toMatchObject([
    { kind: 'channel', name: 'pipe', reason: expect.stringContaining('in time') },
  ]);

  const taking = agent.snapshot();
  await until(() => channel.recording);
  await sleep(50);
  for (let count = 0; count < 2; count++) channel.receive({ name: 'pipe', ...message }).end();
  const snapshot = await taking;
  expect(snapshot.inTransit).toHaveLength(2);
  expect(JSON.stringify(snapshot)).not.toContain('secret');
});

test('a recording that overflows is an error, and stops', async () => {
  const { agent } = startAgent();
  const channel = agent.channel({ name: 'c' });
  const big = agent.variable('big', '');
  const taking = expect(agent.snapshot()).rejects.toThrow(
    'test recorded more than its limit of 12 MiB',
  );
  while (!channel.recording) await new Promise(setImmediate);
  for (let count = 0; count < 300; count++) big.set(`${count}`.padEnd(60_000));
  expect(channel.recording).toBe(false);
  await taking;
  expect((await agent.snapshot()).missing).toEqual([]);
});
